# For `scales-dask reduce --cluster gateway`. A JupyterHub with Dask Gateway usually has these settings already.
# Otherwise copy this file to ~/.config/dask/, and edit it. The workers' image needs the same scales-dask as yours.
gateway:
  address: https://hub.example.org/services/dask-gateway
  auth:
    type: jupyterhub
  cluster:
    options: {}  # what your gateway offers, such as {worker_cores: 1, worker_memory: 3}
