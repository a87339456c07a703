# In a clone:  conda env create -f environment.yml && conda activate scales-dask && scales-dask demo
name: scales-dask
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - astropy-base>=7.0
  - cachetools>=6.0
  - cryptography>=44
  - dask-core>=2025.2.0
  - distributed>=2025.2.0
  - filelock>=3.30
  - fsspec>=2025.9.0
  - jinja2>=3.1.5
  - matplotlib-base>=3.10
  - numba>=0.61.2
  - numcodecs>=0.15
  - numpy>=2.1
  - pandas>=2.2
  - pillow>=11
  - psutil>=5.9
  - pyerfa>=2.0.1.1
  - python-zlib-ng>=1.0
  - rich>=13.9
  - scipy>=1.16
  - threadpoolctl>=3.5
  - typer>=0.17.4
  - xarray>=2025.7.1
  - zarr>=3.1.3,<4
  # For the quicklook page. Clusters also need dask-jobqueue or dask-gateway, and S3 needs s3fs.
  - bokeh>=3.8
  - panel>=1.9
  - pip
  - pip:
      - .
