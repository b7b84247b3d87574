from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient


@pytest.mark.examples
@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb")), ids=lambda path: path.stem
)
def test_a_notebook_runs_and_is_stored_with_its_output(path, tmp_path, monkeypatch):
    def kinds(book):
        return [
            [(out.output_type, out.get("name"), sorted(out.get("data", []))) for out in cell.get("outputs", [])]
            for cell in book.cells
        ]

    monkeypatch.delenv("MPLBACKEND", raising=False)
    stored, fresh = (nbformat.read(path, 4) for _ in range(2))
    NotebookClient(fresh, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert any(kinds(stored))
    assert [[kind for kind in cell if kind[1] != "stderr"] for cell in kinds(fresh)] == kinds(stored)
