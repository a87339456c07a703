"""Raw FITS, FITS products, zarr stores and other pipelines' formats."""
