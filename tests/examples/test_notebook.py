"""The example notebook, in a real kernel."""

import os

import nbformat
import pytest
from nbclient import NotebookClient

from tests.support import PROGRAMS, ROOT


@pytest.mark.slow
def test_the_notebook_runs_without_a_warning_and_shows_tables_and_a_plot(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{PROGRAMS}{os.pathsep}{os.environ['PATH']}")
    for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    notebook = nbformat.read(ROOT / "examples" / "tour.ipynb", as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [output for output in outputs if output.output_type == "stream"] == []
    pages = [output.data["text/html"] for output in outputs if "text/html" in output.data]
    assert len(pages) == 5 and all("<table" in page for page in pages)
    assert "Difference from whittle" in pages[3]
    assert sum("image/png" in output.data for output in outputs) == 1
