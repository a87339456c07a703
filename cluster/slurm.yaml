# For `scales-dask reduce --cluster slurm`. Copy it to ~/.config/dask/, and edit it. docs/clusters.md explains sizing.
jobqueue:
  slurm:
    name: scales-dask
    cores: 8                    # of one job
    processes: 8                # workers in one job, here with a thread each
    memory: 24GB                # of one job: 3 GB a worker, for 2048 x 2048 frames
    walltime: "04:00:00"
    queue: null                 # the partition; null takes the default
    account: null
    interface: null             # such as ib0; null takes the address of the host's name
    local-directory: /tmp       # scratch on the node itself
    shared-temp-directory: "~"  # for a run's TLS keys; every node must see it
    log-directory: dask-logs
    # Workers hand over their work before the time limit, and a new job takes their place.
    worker-extra-args: ["--lifetime", "230m", "--lifetime-stagger", "5m"]
    job-script-prologue: []     # such as "module load python"
