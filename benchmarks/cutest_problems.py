"""The CUTEst problems of `cutest.json`, from the `sif2jax` package.

The collection is by Gould, Orban and Toint. In the list, `ipopt` and `slsqp` are the objectives
those solvers reach from the standard start (null where they fail), and `best` is the lower.
"""

import importlib
import importlib.util
import json
import sys
import types
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxcon as jc

ENTRIES = {
    e["name"]: e
    for e in json.loads(Path(__file__).with_suffix("").with_name("cutest.json").read_text())
}


class Case(NamedTuple):
    """Minimize `objective` within the bounds, with `equality == 0` and `inequality >= 0`."""

    objective: object
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    equality: object
    inequality: object

    def solve(self, start=None, **options):
        return jc.minimize(
            self.objective,
            self.start if start is None else start,
            domain=jc.Interval(self.lower, self.upper),
            constraints=[jc.Equality(self.equality), jc.Inequality(self.inequality)],
            **options,
        )


@cache
def package_root():
    return Path(importlib.util.find_spec("sif2jax").origin).parent


def import_alone(module):
    """Import one module without its packages' `__init__`, which build every problem for minutes."""
    root, names = package_root(), module.split(".")
    for depth in range(1, len(names)):
        stand_in = types.ModuleType(".".join(names[:depth]))
        stand_in.__path__ = [str(root.joinpath(*names[1:depth]))]
        sys.modules.setdefault(stand_in.__name__, stand_in)
    return importlib.import_module(module)


def load(name):
    source = getattr(import_alone(ENTRIES[name]["module"]), name)()
    start = np.asarray(source.y0, float)
    lower, upper = (
        np.full(start.shape, side, float) for side in source.bounds or (-np.inf, np.inf)
    )

    def rows(which):
        if not hasattr(source, "constraint"):
            return lambda x: jnp.zeros(0)
        return lambda x: ravel_pytree(source.constraint(x)[which])[0].astype(x.dtype)

    return Case(lambda x: source.objective(x, source.args), start, lower, upper, rows(0), rows(1))
