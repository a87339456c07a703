#!/usr/bin/env bash
# A night on one node, with no set-up:  sbatch one-node.sbatch RAW -o OUT [options of reduce]
# If it meets the time limit, submit it again: it goes on where it stopped.
#SBATCH --job-name=scales-dask
#SBATCH --nodes=1
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=3G
#SBATCH --time=04:00:00

# With exec, the signal at the time limit reaches scales-dask, which then stops cleanly.
exec scales-dask reduce --cluster local --workers "$SLURM_CPUS_PER_TASK" "$@"
