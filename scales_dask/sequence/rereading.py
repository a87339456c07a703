"""A second pass over the exposures that reads them again.

dask runs a task once, and keeps its result for all that need it. If the second pass must wait for the whole of the
first, every exposure would stay in memory between them.
"""

from typing import Any

import xarray as xr
from dask import is_dask_collection

from ..core.graphs import with_own_tasks


def with_own_reads(dataset: xr.Dataset, after: Any = None) -> xr.Dataset:
    """The same lazy dataset, with tasks that no other shares.

    They wait until the lazy array `after`, if given, has been computed. Idle workers would else read every exposure.
    """
    lazy = {name: variable for name, variable in dataset.variables.items() if is_dask_collection(variable.data)}
    if not lazy:
        return dataset
    copies = with_own_tasks({name: variable.data for name, variable in lazy.items()}, after)
    return dataset.assign({name: lazy[name].copy(data=array) for name, array in copies.items()})
