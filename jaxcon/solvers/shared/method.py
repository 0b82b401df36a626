"""What the loop asks of a solver."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon.arrays import Flag, Scalar, Vector
from jaxcon.standard_form.models import Model, second_order
from jaxcon.standard_form.patterns import MOST_FACTOR_ENTRIES, MOST_SPARSE
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.scaling import START_MARGIN
from jaxcon.verdict.kkt import NewtonStep, Verdict

# Variables plus rows. Beyond this a dense solver's matrices take gigabytes.
DENSE_LIMIT = 5_000
# No step is longer than this many times the variables' own size.
LONGEST_STEP = 1e3


class Start(NamedTuple):
    x: Vector  # may lie outside the domain
    y: Vector
    z: Vector
    warm: Flag | None  # whether these come from an earlier answer; None if none was given
    scale: Vector | None = None  # the sizes that are known, and zero for the others
    is_near: bool = False  # if warm, it is near the answer, although it has no multipliers
    wanted: Any = None  # if this flag is false, the solve ends before its first step
    resumes: Any = False  # it is warm from a solve that was cut short

    @staticmethod
    def cold(problem: Program, x: Vector) -> "Start":
        zeros: Any = partial(np.zeros, dtype=problem.dtype)
        return Start(x, zeros(problem.row_count), zeros(problem.size), None)

    def if_warm(self, warm: Any, cold: Any) -> Any:
        return cold if self.warm is None else jnp.where(self.warm, warm, cold)


class Report(NamedTuple):
    """What one step tells the loop about the point it stepped from."""

    verdict: Verdict
    newton: NewtonStep
    usable: Flag  # false if its values or derivatives are not finite
    moved: Flag  # false if it is the previous point again
    saddle: Flag  # there is negative curvature, or there may be
    failure: Array  # a status, or RUNNING
    mu: Scalar  # the barrier parameter that led to it, if there is one
    undecided: Any = False  # it is not yet clear which constraints are active


class Method(ABC):
    """A solver at work on one problem."""

    default_steps = 300
    patience = 25  # steps in a row without any change before it has stalled
    has_barrier = False
    has_sharp_steps = True  # on a smooth function, a step gains much of what it promises
    can_resume = False  # `init` is so cheap that it may be used to go on from another point
    learns_sizes = True  # its lengths follow the iterates
    proves_conflicts = False  # its INFEASIBLE is a minimum of the violations, judged as such
    polishes = True  # it converges so fast that steps beyond the tolerance are worth taking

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

    def model_at(self, problem: Program, x: Vector) -> Model:
        """The derivatives that sizes are read from."""
        return second_order(problem, x, None)

    def start_and_fallback(self, start: Start) -> tuple[Vector, Vector]:
        """If a warm start on the boundary is not finite, it is pulled toward the second point."""
        x = self.problem.move_inside(start.x, start.if_warm(self.scalar(0), START_MARGIN))
        return x, x if start.warm is None else self.problem.move_inside(x, START_MARGIN)


class Solver(ABC):
    """A choice of method and its settings. It must be hashable."""

    _factors: ClassVar[bool] = True  # it forms and factors Hessians
    _takes_everything: ClassVar[bool] = False  # cones, complementary pairs and equilibria too

    @abstractmethod
    def _method(self, problem: Program, warm: bool) -> Method:
        """Raise if the solver cannot take this problem."""

    def _require_small(self, problem: Program) -> None:
        if problem.dense_size > DENSE_LIMIT and problem.structure.sparsity is None:
            raise ValueError(
                f"solver={type(self).__name__}() factors matrices. It takes {DENSE_LIMIT:,} "
                f"variables plus constraint rows, or {MOST_SPARSE:,} with a sparse factor up to "
                f"{MOST_FACTOR_ENTRIES:,} entries, but this problem has {problem.size:,} and "
                f"{problem.row_count:,}. Use the matrix-free AugmentedLagrangian(), or solver=None."
            )

    def _require_domain_only(self, problem: Program) -> None:
        if problem.has_constraints:
            raise ValueError(
                f"solver={type(self).__name__} takes a domain but no `constraints`. "
                "Use InteriorPoint(), AugmentedLagrangian() or solver=None."
            )
