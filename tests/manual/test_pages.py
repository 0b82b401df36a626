"""The README, the manual and the notebooks run as written. Each checks its own claims."""

import re

import nbformat
import pytest
from nbclient import NotebookClient

from tests.manual.examples import BLOCK, run_blocks
from tests.support import ROOT, public_names

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("docs/notebooks/*.ipynb"))


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_code_blocks_run_in_order(page):
    assert "jc" in run_blocks(BLOCK.findall(page.read_text()), page.name)


def test_the_readmes_links_lead_somewhere():
    """Those of the other pages are checked when the site is built."""
    links = re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)", (ROOT / "README.md").read_text())
    assert links
    for path, anchor in links:
        assert (ROOT / path).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (ROOT / path).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def test_the_reference_lists_each_public_name_once():
    listed = []
    for page in ROOT.glob("docs/api/*.md"):
        for kind, name in re.findall(r"^\.\. (\w+):: (\S+)", page.read_text(), re.MULTILINE):
            if kind == "currentmodule":
                module = name
            else:
                listed.append(f"{module}.{name}")
    assert sorted(listed) == sorted(public_names())


def test_the_gallery_shows_every_notebook():
    shown = re.findall(r"\]\(notebooks/(\S+)\)", (ROOT / "docs/gallery.md").read_text())
    assert shown and sorted(shown) == [path.name for path in NOTEBOOKS]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_and_draws(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = NotebookClient(nbformat.read(path, 4), timeout=600).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
