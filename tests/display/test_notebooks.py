from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import scales_dask as sd

FOLDER = Path(__file__).parents[2] / "notebooks"
# What must hold when each notebook has run.
CHECKS = {
    "reads_to_spectrum": """
assert found.sizes["companion"] == 1 and abs(planet.companion_angle - search.planet.angle) < 3
assert 0.3 < reduced_chi2 < 2.5 and abs(flux[known].mean() / model[known].mean() - 1) < 0.2, reduced_chi2
assert "20 exposures" in repr(page)""",
    "calibration": "assert found > 0.97 and error < 0.01",
    "cluster": "assert len(first.done) == len(second.current) == cubes.sizes['exposure'] == 6",
}


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_kept_clean_and_runs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS[path.stem]))
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) >= 2


def test_plots_have_labelled_axes_with_units(night, calibration):
    from matplotlib.figure import Figure

    slope = sd.fit_ramps(sd.open_reads(night.frames[-1].path), calibration)
    cube = sd.extract(slope, calibration, "optimal").compute()
    for array in (slope.rate, calibration["dark"], cube.flux[5], sd.spectrum(cube, 4, 3).flux):
        axes = Figure().subplots()
        array.plot(ax=axes)
        labels = [axes.get_xlabel(), *(each.get_ylabel() for each in axes.figure.axes)]
        assert all(label.endswith("]") for label in labels), labels
