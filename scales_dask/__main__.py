"""`python -m scales_dask` is the command."""

from .cli import main

if __name__ == "__main__":
    main()
