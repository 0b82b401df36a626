"""The interface between the driver and a first try."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, TypeVar

from jaxcon.arrays import Flag, Scalar, Vector
from jaxcon.linalg.range_space import KeptFactors
from jaxcon.solvers.shared.method import Start
from jaxcon.standard_form.models import Model, second_order
from jaxcon.standard_form.program import Program
from jaxcon.verdict.kkt import NewtonStep, Verdict

AnyModel = TypeVar("AnyModel", bound=Model)
# A Newton step shorter than `tol ** LAST_STEP` can be the last: by quadratic convergence, the next
# would be well within `tol`.
LAST_STEP = 0.6


class Stride(NamedTuple):
    state: Any
    length: Scalar  # of the step, relative to the variables' sizes
    goes_on: Flag
    moved: Any = True  # false for a rejected trial, which does not count as a step


class Finding(NamedTuple):
    """What the verdict needs to know of the point where a try ended."""

    verdict: Verdict
    newton: NewtonStep
    is_strict: Flag  # the active set is unambiguous, and the reduced Hessian is positive definite
    factors: KeptFactors | None = None  # for the derivative
    piece: Any = None  # as in `Outcome`


class Attempt(ABC):
    """A cheap method that runs before the robust solver, and is verified only at its end.

    If its result fails that check for any reason, the robust solver starts afresh.
    """

    most_trials = 40
    purpose: ClassVar[str]
    # If `max_steps` interrupts the try, return its current point as the result.
    keeps_progress = False
    keeps_factors = False

    def __init__(self, problem: Program) -> None:
        self.problem = problem

    @classmethod
    def purpose_for(cls, problem: Program) -> str:
        """For `jc.routes`."""
        return cls.purpose

    @staticmethod
    def model_at(problem: Program, x: Vector) -> Model:
        """The derivatives at `x` from which the problem's scaling is estimated."""
        return second_order(problem, x, None)

    @abstractmethod
    def init(self, start: Start, model: Any) -> Any:
        """The first state, given the model at the start."""

    @abstractmethod
    def step(self, state: Any) -> Stride: ...

    @abstractmethod
    def finding(self, state: Any) -> Finding: ...

    def blank_factors(self) -> KeptFactors | None:
        """A placeholder for `Finding.factors`, for when another solver finds the solution."""
        return None

    def attached(self, model: AnyModel) -> AnyModel:
        return replace(model, problem=self.problem)


def detached(model: AnyModel) -> AnyModel:
    """The model without its `Program`, which cannot be carried in a loop's state."""
    return replace(model, problem=None)  # type: ignore[arg-type]
