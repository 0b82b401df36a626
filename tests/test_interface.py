"""What programs may rely on. public_interface.txt may grow, but nothing in it may go."""

import dataclasses
import enum
import inspect

from tests.support import ROOT, output_of, public_members, public_names, python

# Users receive these and do not construct them, so their fields are pinned instead.
RESULTS = ("Fit", "History", "KKTReport", "Multipliers", "Progress", "Residuals", "Route")
RESULTS += ("RowReport", "Solution", "Point", "ConstrainedState")
WITH_METHODS = ("Set", "Solution", "RowReport", "Problem", "Solver", "ConstrainedOptimizer")


def signature(name, value):
    """What follows the name: the fields, or the arguments without their annotations."""
    if isinstance(value, enum.EnumMeta):
        return f": {', '.join(f'{member.name}={member.value}' for member in value)}"
    if name in RESULTS:
        fields = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        return f": {', '.join(field for field in fields if field[0] != '_')}"
    if isinstance(value, property) or name == "Problem":
        return ""
    given = inspect.signature(value).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in given if p.name != "self"]
    return str(inspect.Signature(bare))


def test_names_and_signatures_are_pinned():
    found = []
    for path, value in public_names().items():
        name = path.rpartition(".")[2]
        members = public_members(value) if name in WITH_METHODS else {}
        found.append(path + signature(name, value))
        found += [f"{path}.{key}{signature(key, member)}" for key, member in members.items()]
    assert found == (ROOT / "tests/public_interface.txt").read_text().splitlines()


def test_importing_loads_no_extra_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxcon
print([name for name, value in before.items() if jax.config.values[name] != value])
extras = "matplotlib numpyro distrax equinox flax scipy.optimize jaxcon.interop jaxcon.plot"
print([name for name in extras.split() if name in sys.modules])
"""
    assert output_of(python(code)).split() == ["[]", "[]"]


def test_the_demo_matches_its_closed_form():
    printed = output_of(python((ROOT / "examples/savings.py").read_text()))
    assert "100,001 CONVERGED" in printed
    table = [list(map(float, line.split())) for line in printed.splitlines()[-11:]]
    assert all(abs(found - exact) < 1e-3 for _, found, exact, _ in table)
