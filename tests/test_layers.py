"""Imports go one way, between the folders and inside each."""

import ast
from graphlib import TopologicalSorter

from tests.support import ROOT


def imports():
    paths = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.glob("jaxcon/**/*.py")
    }
    found = {}
    for name, path in paths.items():
        nodes = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
        named = {f"{n.module}.{alias.name}" for n in nodes for alias in n.names}
        found[name] = (named | {n.module for n in nodes}) & set(paths)
    return found


def test_no_modules_and_no_folders_import_each_other():
    modules, folders = imports(), {}
    for name, used in modules.items():
        own = name.split(".")[1]
        folders.setdefault(own, set()).update({other.split(".")[1] for other in used} - {own})
    assert len(list(TopologicalSorter(modules).static_order())) == len(modules)
    order = list(TopologicalSorter(folders).static_order())
    assert order.index("verdict") < order.index("solvers") < order.index("driver")
