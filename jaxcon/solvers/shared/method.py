"""What the loop asks of a solver."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import Flag, Scalar, Vector, eps, largest
from jaxcon.standard_form.program import Program
from jaxcon.verdict.kkt import Verdict

# Variables plus rows. Beyond this a dense solver's matrices take gigabytes.
DENSE_LIMIT = 5_000
# How far inside the domain a cold start is moved, as a fraction of its size.
START_MARGIN = 1e-2
# No step is longer than this many times the variables' own size.
LONGEST_STEP = 1e3


class Start(NamedTuple):
    x: Vector  # may lie outside the domain
    y: Vector
    z: Vector
    warm: Flag | None  # whether these come from an earlier answer; None if none was given

    @staticmethod
    def cold(problem: Program, x: Vector) -> "Start":
        zeros: Any = partial(np.zeros, dtype=problem.dtype)
        return Start(x, zeros(problem.row_count), zeros(problem.size), None)

    def if_warm(self, warm: Any, cold: Any) -> Any:
        return cold if self.warm is None else jnp.where(self.warm, warm, cold)


class Report(NamedTuple):
    """What one step tells the loop about the point it stepped from."""

    verdict: Verdict
    usable: Flag  # false if its values or derivatives are not finite
    moved: Flag  # false if it is the previous point again
    settled: Flag  # the step from it is negligible
    saddle: Flag  # there is negative curvature still to try
    failure: Array  # a status, or RUNNING
    mu: Scalar  # the barrier parameter that led to it, if there is one


class Method(ABC):
    """A solver at work on one problem."""

    default_steps = 300
    patience = 25  # steps in a row without any change before it has stalled
    has_barrier = False
    is_dense = True

    def __init__(self, problem: Program) -> None:
        self.problem = problem

    @abstractmethod
    def init(self, start: Start) -> Any:
        """The first state."""

    @abstractmethod
    def step(self, state: Any) -> tuple[Any, Report]:
        """Examine the state's point, and find the next."""

    def scalar(self, value: Any) -> Scalar:
        return jnp.asarray(value, self.problem.dtype)

    def is_negligible(self, step: Vector, lengths: Vector) -> Flag:
        return largest(step / lengths) <= jnp.maximum(10 * self.problem.tol, 16 * eps(step))


class Solver(ABC):
    """A choice of method and its settings. It must be hashable."""

    @abstractmethod
    def _method(self, problem: Program, warm: bool) -> Method:
        """Raise if the solver cannot take this problem."""

    def _require_small(self, problem: Program) -> None:
        if problem.size + problem.row_count > DENSE_LIMIT:
            raise ValueError(
                f"solver={type(self).__name__}() forms dense matrices and takes at most "
                f"{DENSE_LIMIT:,} variables plus constraint rows, but this problem has "
                f"{problem.size:,} and {problem.row_count:,}. Use the matrix-free "
                "AugmentedLagrangian(), or solver=None."
            )

    def _require_domain_only(self, problem: Program) -> None:
        if problem.has_constraints:
            raise ValueError(
                f"solver={type(self).__name__} takes a domain but no `constraints`. "
                "Use InteriorPoint(), AugmentedLagrangian() or solver=None."
            )
