"""The interface of a search."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxcon.arrays import PyTree, Vector
from jaxcon.driver import loop
from jaxcon.driver.guess import Guess
from jaxcon.driver.loop import Outcome
from jaxcon.driver.reach import Reach
from jaxcon.driver.settings import Settings
from jaxcon.reading.problem import Problem
from jaxcon.solvers.shared.method import Start
from jaxcon.staging.recipes import Looping, Recipe
from jaxcon.staging.stages import Loop
from jaxcon.staging.task import Chain
from jaxcon.standard_form.program import Program


class Work(NamedTuple):
    chain: Chain  # gives an `Outcome`
    methods: str  # for `jc.routes`


class Search(ABC):
    """A subclass is a frozen dataclass that holds only what is static."""

    @property
    def leaves_doubts(self) -> bool:
        """Whether its outcome may be `undecided`, that is, have an uncertain active set."""
        return True

    @property
    def advice(self) -> list[str]:
        """What the user could do to make it compile sooner."""
        return []

    @classmethod
    @abstractmethod
    def apply(cls, problem: Problem, settings: Settings) -> "tuple[Search, Problem] | None":
        """The search and the problem with its structure analysed, or None if it does not apply."""

    @abstractmethod
    def __str__(self) -> str:
        """What it does, in a few words."""

    @abstractmethod
    def work(self, program: Program, settings: Settings, guess: Guess, reach: Reach) -> Work: ...

    def default_steps(self, settings: Settings) -> int | None:
        """The default for `max_steps`, or None to use the solver's."""
        return None

    def solved(self, program: Program, settings: Settings, start: Start) -> Outcome:
        """Run the whole search with no first try, as a subproblem of another search."""
        return loop.stages(program, settings, start)()

    def widened(self, problem: Problem, outcome: Outcome, tol: Any) -> Outcome:
        """Convert the outcome of one smooth solve to the form of this search's outcomes."""
        return outcome

    def smooth(self, problem: Problem, piece: PyTree, tol: Any) -> Problem:
        """The smooth problem that an outcome with this `piece` solves, and whose rows it has."""
        return problem

    def own_rows(self, values: Array) -> Array:
        """Select, from values for the smooth problem's rows, those for the original rows."""
        return values


def within(reach: Reach, tried: Looping, robust: Looping) -> Chain:
    """The chain of the first try and, if `reach` includes it, the robust solver."""
    return Chain.of(tried) if reach < Reach.ROBUST else Chain.of(tried, robust)


def deferred(
    make: Callable[..., Loop], program: Program, settings: Settings, start: PyTree, **options: Any
) -> Looping:
    """The loop `make(program, settings, start, **options)`, to be traced only if it must be.

    If `start` is a `Guess`, it is converted to a `Start` as part of that trace.
    """
    given = *program.arguments, start
    return Looping(Recipe.of(_made, *given, make=make, settings=settings, **options))


def _made(
    problem: Problem, tol: Any, start: PyTree, *, make: Any, settings: Settings, **options: Any
) -> Loop:
    program = Program(problem, tol, prepare=False)
    start = start.start(program) if isinstance(start, Guess) else start
    return make(program, settings, start, **options)


def solve_piece(
    program: Program, settings: Settings, x: Vector, floor: Vector, is_near: Any
) -> Outcome:
    """Solve one smooth problem of a search, starting from `x`, where the previous one ended."""
    start = Start.cold(program, x)._replace(scale=floor)
    if not program.structure.is_quadratic:  # For a QP, Mehrotra's starting point is better.
        start = start._replace(warm=is_near, is_near=True)
    return loop.stages(program, settings.unwatched(), start, checked=True)()
