from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[2] / "docs" / "examples" / "frame-to-figure.ipynb"


@pytest.mark.slow
def test_the_notebook_goes_from_a_frame_to_a_figure(tmp_path):
    notebook = nbformat.read(NOTEBOOK, 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert any(r"\begin{tabular}" in output.get("text", "") for output in outputs)
    assert (tmp_path / "local-epochs.pdf").read_bytes().startswith(b"%PDF")
