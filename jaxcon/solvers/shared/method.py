"""The interface between the driver's loop and a solver."""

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
    warm: Flag | None  # whether x, y and z come from an earlier solution; None if none was given
    scale: Vector | None = None  # the variables' sizes where known, and zero elsewhere
    is_near: bool = False  # treat a warm x as close to the solution, though it has no multipliers
    wanted: Any = None  # if this flag is false, the solve ends before its first step
    resumes: Any = False  # whether the warm start continues a solve that was cut short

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
    usable: Flag  # false if the function values or derivatives are not finite
    moved: Flag  # false if the point is the same as in the previous step
    saddle: Flag  # negative curvature was found, or cannot yet be ruled out
    failure: Array  # a status, or RUNNING
    mu: Scalar  # the barrier parameter that led to this point; zero without a barrier
    undecided: Any = False  # it is not yet clear which constraints are active


class Method(ABC):
    """A solver at work on one problem."""

    default_steps = 300
    patience = 25  # consecutive steps without progress before the solve counts as stalled
    has_barrier = False
    # On a smooth function, a step achieves much of its predicted decrease, so poor steps are
    # evidence of a kink.
    has_sharp_steps = True
    can_resume = False  # whether `init` is cheap enough to restart from another point mid-solve
    learns_sizes = True  # whether the variables' typical sizes are updated from the iterates
    # Whether the method reports INFEASIBLE only at a verified minimum of the violation. If so, the
    # driver accepts that status for linear constraints without a certificate.
    proves_conflicts = False
    polishes = True  # whether convergence is fast enough to justify steps beyond the tolerance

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
        """The derivatives at `x` from which the problem's scaling is estimated."""
        return second_order(problem, x, None)

    def start_and_fallback(self, start: Start) -> tuple[Vector, Vector]:
        """The start moved into the domain, and a fallback point further inside.

        A warm start may stay on the boundary. If the functions are not finite there, the solver
        retreats toward the fallback.
        """
        x = self.problem.move_inside(start.x, start.if_warm(self.scalar(0), START_MARGIN))
        return x, x if start.warm is None else self.problem.move_inside(x, START_MARGIN)


class Solver(ABC):
    """A choice of method and its settings. It must be hashable."""

    _factors: ClassVar[bool] = True  # whether the solver forms and factors Hessians
    # Whether the solver also accepts cones, complementary pairs and equilibria.
    _takes_everything: ClassVar[bool] = False

    @abstractmethod
    def _method(self, problem: Program, warm: bool) -> Method:
        """The method for this problem. Raises if the solver does not support the problem."""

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
