"""The options that a compiled solve depends on, and their checks."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import Flag
from jaxcon.reading.variables import Layout
from jaxcon.solvers.choice import default_solver
from jaxcon.solvers.shared.method import Solver
from jaxcon.standard_form.program import Program
from jaxcon.status import Status

_FAILURE_POLICIES = ("zero", "keep", "nan", "raise")


class Settings(NamedTuple):
    solver: Solver | None
    max_steps: int | None
    history: bool = False
    verbose: bool = False
    callback: Callable[..., Any] | None = None
    starts: int = 1
    on_failure: str = "zero"
    samples: int = 0
    layout: Layout | None = None  # of the user's variables, which come first in every problem
    has_barrier: bool = False  # copied from the solver's `Method`
    # Whether `max_steps` also limits a first try, whose steps may be far cheaper.
    limits_tries: bool = True

    @property
    def calls_back(self) -> bool:
        return self.verbose or self.callback is not None

    def unwatched(self) -> "Settings":
        return self._replace(history=False, verbose=False, callback=None)

    def with_defaults(self, program: Program, is_warm: bool) -> "Settings":
        """These settings, with the default solver and step limit for this problem filled in."""
        solver, problem = self.solver or default_solver(program), program.source
        is_general = (
            program.cones or program.is_smoothed or problem.has_pairs or problem.is_equilibrium
        )
        if is_general and not solver._takes_everything:
            raise ValueError(
                f"solver={solver} takes no cones, complementary pairs, equilibria or smoothing. "
                "Use InteriorPoint() or solver=None."
            )
        method = solver._method(program, is_warm)
        steps = method.default_steps if self.max_steps is None else self.max_steps
        own = self._replace(solver=solver, max_steps=steps, has_barrier=method.has_barrier)
        return own._replace(limits_tries=self.max_steps is not None or self.history)

    def checked(self) -> "Settings":
        solver, steps, starts = self.solver, self.max_steps, self.starts
        if solver is not None and not isinstance(solver, Solver):
            raise TypeError(
                f"solver must be a solver instance or None, but it is {solver!r}. Write, for "
                "example, jc.InteriorPoint() or jc.Optax(optax.adam(0.1))."
            )
        try:
            hash(solver)
        except TypeError:
            raise TypeError(
                f"The settings of solver={solver!r} key its compiled code, so they must be "
                "hashable. Use a frozen dataclass of Python numbers and tuples, with no arrays."
            ) from None
        if not (self.callback is None or callable(self.callback)):
            raise TypeError(f"callback must be a function or None, but it is {self.callback!r}.")
        if not (steps is None or (isinstance(steps, numbers.Integral) and 0 <= int(steps) < 2**31)):
            raise ValueError(
                f"max_steps must be a Python integer, zero or more, but it is {steps!r}."
            )
        if not (isinstance(starts, numbers.Integral) and starts >= 1):
            raise ValueError(f"starts must be a Python integer, one or more, not {starts!r}.")
        if not (isinstance(self.on_failure, str) and self.on_failure in _FAILURE_POLICIES):
            raise ValueError(
                f"There is no on_failure={self.on_failure!r}. Use one of {_FAILURE_POLICIES}."
            )
        if not (isinstance(self.samples, numbers.Integral) and self.samples >= 0):
            raise ValueError(
                f"samples must be a Python integer, zero or more, not {self.samples!r}."
            )
        # The first start is always `x0`, so using the best sample takes at least two starts.
        return self._replace(verbose=bool(self.verbose), starts=max(starts, 1 + bool(self.samples)))


def has_derivative(on_failure: str, status: Array) -> Flag:
    """Whether a solve with this status gets the implicit derivative of its KKT conditions."""
    if on_failure != "keep":
        return status == int(Status.CONVERGED)
    return (status != int(Status.NONFINITE)) & jnp.not_equal(status, int(Status.INVALID_INPUT))
