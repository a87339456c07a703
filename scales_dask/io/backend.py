"""xarray's engine "scales". xarray imports every engine that is installed, so this one loads nothing until used."""

from typing import Any

import xarray as xr


class ScalesBackend(xr.backends.BackendEntrypoint):
    """Opens a raw file as the variable `reads`, with `open_reads`' options, or a FITS product as its slope or cube."""

    description = "Open SCALES raw files, and the FITS products of scales-dask"

    def open_dataset(
        self, filename_or_obj: Any, *, drop_variables: Any = None, frame_time: float | None = None, keywords: Any = None
    ) -> xr.Dataset:
        from . import files
        from .fits.combined import is_combined, read_combined
        from .fits.companions import with_companions
        from .fits.products import is_product, open_fits_product
        from .reads import open_reads
        from .tiles import TiledArray, lazily_indexed

        source = files.resolve(filename_or_obj)
        if is_combined(source):
            dataset = read_combined(source, with_companions)
        elif frame_time is None and not keywords and is_product(source):
            dataset = open_fits_product(source)
        else:
            array = open_reads(source, frame_time=frame_time, keywords=keywords)
            dataset = array.to_dataset(promote_attrs=True)
            for variable in dataset.variables.values():
                if variable.chunks and isinstance(tiles := variable.data, TiledArray):
                    variable.encoding["preferred_chunks"] = dict(variable.chunksizes)
                    variable.data = lazily_indexed(tiles.section)
        return dataset.drop_vars(drop_variables or (), errors="ignore")
