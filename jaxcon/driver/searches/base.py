"""What the plan asks of a search."""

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
        """Whether its outcome may be `undecided`."""
        return True

    @property
    def advice(self) -> list[str]:
        """What the user could do to make it compile sooner."""
        return []

    @classmethod
    @abstractmethod
    def apply(cls, problem: Problem, settings: Settings) -> "tuple[Search, Problem] | None":
        """The search and the problem with its structure, or None if it does not take that."""

    @abstractmethod
    def __str__(self) -> str:
        """What it does, in a few words."""

    @abstractmethod
    def work(self, program: Program, settings: Settings, guess: Guess, reach: Reach) -> Work: ...

    def default_steps(self, settings: Settings) -> int | None:
        """None leaves the limit to the solver."""
        return None

    def solved(self, program: Program, settings: Settings, start: Start) -> Outcome:
        """The whole search, by its robust solver, as part of another."""
        return loop.stages(program, settings, start)()

    def widened(self, problem: Problem, outcome: Outcome, tol: Any) -> Outcome:
        """An outcome of one smooth solve, in the form of this search's own."""
        return outcome

    def smooth(self, problem: Problem, piece: PyTree, tol: Any) -> Problem:
        """The smooth problem that an outcome with this `piece` solves. Its rows are that one's."""
        return problem

    def own_rows(self, values: Array) -> Array:
        """Of those rows, the ones that the problem itself has."""
        return values


def within(reach: Reach, tried: Looping, robust: Looping) -> Chain:
    return Chain.of(tried) if reach < Reach.ROBUST else Chain.of(tried, robust)


def deferred(
    make: Callable[..., Loop], program: Program, settings: Settings, start: PyTree, **options: Any
) -> Looping:
    """The loop `make(program, settings, start, **options)`, to be traced only if it must be.

    A `Guess` is made a `Start` inside it.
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
    """One smooth problem of a search, from where the last one ended."""
    start = Start.cold(program, x)._replace(scale=floor)
    if not program.structure.is_quadratic:  # Mehrotra's own start is the better one for those.
        start = start._replace(warm=is_near, is_near=True)
    return loop.stages(program, settings.unwatched(), start, checked=True)()
