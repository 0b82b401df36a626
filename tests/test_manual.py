"""The README, the manual and the notebooks run as written. Each checks its own claims."""

import re

import jax
import nbformat
import pytest
from nbclient import NotebookClient

from docs.reference import reference
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if CODE.search(p.read_text())], ids=lambda p: p.name
)
def test_code_blocks_run_in_order(page):
    names = {"__name__": "page"}
    jax.config.update("jax_enable_x64", False)
    try:
        for block in CODE.findall(page.read_text()):
            exec(compile(block, page.name, "exec"), names)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert "jc" in names or "minimize" in names


def test_links_lead_somewhere():
    links = [
        (p, link) for p in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", p.read_text())
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_reference_matches_the_docstrings():
    assert (ROOT / "docs/api.md").read_text() == reference(), "Run `make reference`."


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_and_draws(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = NotebookClient(nbformat.read(path, 4), timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
