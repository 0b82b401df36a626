"""What the driver asks of a first try."""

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
# After a Newton step of the tolerance to this power, the next is well within the tolerance.
LAST_STEP = 0.6


class Stride(NamedTuple):
    state: Any
    length: Scalar  # of the step, over the variables' sizes
    goes_on: Flag
    moved: Any = True  # A trial that was refused counts as no step.


class Finding(NamedTuple):
    """What the verdict needs to know of the point where a try ended."""

    verdict: Verdict
    newton: NewtonStep
    is_strict: Flag  # the active set is clear, and the curvature within it is positive
    factors: KeptFactors | None = None  # for the derivative
    piece: Any = None  # as in `Outcome`


class Attempt(ABC):
    """It checks nothing on the way. Whatever goes wrong, the robust solver then starts afresh."""

    most_trials = 40
    purpose: ClassVar[str]
    keeps_progress = False  # where `max_steps` cuts it short, its point is the answer
    keeps_factors = False

    def __init__(self, problem: Program) -> None:
        self.problem = problem

    @classmethod
    def purpose_for(cls, problem: Program) -> str:
        """For `jc.routes`."""
        return cls.purpose

    @staticmethod
    def model_at(problem: Program, x: Vector) -> Model:
        """The derivatives that sizes are read from."""
        return second_order(problem, x, None)

    @abstractmethod
    def init(self, start: Start, model: Any) -> Any:
        """The first state, given the model at the start."""

    @abstractmethod
    def step(self, state: Any) -> Stride: ...

    @abstractmethod
    def finding(self, state: Any) -> Finding: ...

    def blank_factors(self) -> KeptFactors | None:
        """In the place of its finding's, for an answer that is found otherwise."""
        return None

    def attached(self, model: AnyModel) -> AnyModel:
        return replace(model, problem=self.problem)


def detached(model: AnyModel) -> AnyModel:
    """As part of a state, which cannot hold the problem."""
    return replace(model, problem=None)  # type: ignore[arg-type]
