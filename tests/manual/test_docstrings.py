"""Every public name has a docstring, with an example that runs as a user would run it."""

import doctest
import inspect

import pytest

from tests.manual.examples import OUTPUT_FLAGS, in_float32
from tests.support import public_members, public_names

PUBLIC = public_names()


def examples_of(name):
    """Those of a class's methods too. Each starts with no names, so it has its own imports."""
    found = doctest.DocTestFinder().find(PUBLIC[name], name, globs={"__name__": "example"})
    return [test for test in found if test.examples]


def test_every_public_name_has_an_example():
    assert [name for name, value in PUBLIC.items() if ">>>" not in (value.__doc__ or "")] == []


def test_every_public_method_says_what_it_does():
    members = {
        f"{name}.{member}": inspect.getdoc(getattr(value, member))
        for name, value in PUBLIC.items()
        if inspect.isclass(value)
        for member in public_members(value)
    }
    assert "jaxcon.Set.forward" in members
    assert [name for name, docstring in members.items() if not docstring] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_examples_run(name):
    runner, report = doctest.DocTestRunner(optionflags=OUTPUT_FLAGS), []
    for test in examples_of(name):
        with in_float32():
            runner.run(test, out=report.append)
    assert runner.tries and not runner.failures, "".join(report)
