"""What programs may rely on. public_interface.txt may grow, but nothing in it may go."""

from docs.reference import public, signature
from tests.support import ROOT, output_of, python


def test_names_and_signatures_are_pinned():
    found = [f"{module}.{signature(name, value)}" for module, name, value in public()]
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
