"""Branch and bound as a `Search`, with any other search to solve its nodes."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxcon.arrays import PyTree
from jaxcon.driver.guess import Guess
from jaxcon.driver.reach import Reach
from jaxcon.driver.searches.base import Search, Work, deferred, within
from jaxcon.driver.searches.branches import Branches
from jaxcon.driver.searches.direct import Direct, analysed, is_watched
from jaxcon.driver.searches.integers import nodes, quadratic
from jaxcon.driver.searches.integers.shared import store_places
from jaxcon.driver.searches.regions import Regions
from jaxcon.driver.settings import Settings
from jaxcon.reading.problem import Problem
from jaxcon.staging.task import Chain
from jaxcon.standard_form.integers import in_box, integer_places
from jaxcon.standard_form.program import Program

# The default node limits. A history allocates a row for every allowed node, so its limit is lower.
_NODES, _NODES_IN_HISTORY = 100_000, 1_000


@dataclass(frozen=True)
class Integers(Search):
    inner: Search  # solves a node
    places: int  # the capacity of the store of open nodes
    may_try_first: bool

    @property
    def leaves_doubts(self) -> bool:
        return self.inner.leaves_doubts

    @classmethod
    def apply(cls, problem: Problem, settings: Settings) -> tuple[Search, Problem] | None:
        if not integer_places(problem).size:
            return None
        if problem.is_equilibrium:
            raise ValueError("An equilibrium has no objective to bound, so it takes no Integer.")
        if settings.solver is not None and not settings.solver._takes_everything:
            raise ValueError(
                f"solver={settings.solver} takes no Integer. Use InteriorPoint() or solver=None."
            )
        found = Branches.apply(problem, settings) or Regions.apply(problem, settings)
        inner, own = found or (Direct(), analysed(problem, settings))
        may_try_first = not (found or is_watched(problem, settings)) and settings.solver is None
        return cls(inner, store_places(problem), may_try_first and settings.max_steps != 0), own

    def __str__(self) -> str:
        return f"branch and bound, with {self.inner} at each node"

    def default_steps(self, settings: Settings) -> int:
        return _NODES_IN_HISTORY if settings.history else _NODES

    def work(self, program: Program, settings: Settings, guess: Guess, reach: Reach) -> Work:
        name = type(settings.solver).__name__
        robust = deferred(
            nodes.stages, program, settings, guess, inner=self.inner, places=self.places
        )
        if not (self.may_try_first and quadratic.suits(program)):
            return Work(Chain.of(robust), name)
        tried = deferred(quadratic.stages, program, settings, guess, places=self.places)
        return Work(
            within(reach, tried, robust), f"{quadratic.PURPOSE}, and {name} where that fails"
        )

    def smooth(self, problem: Problem, piece: PyTree, tol: Any) -> Problem:
        return self.inner.smooth(in_box(problem, piece[0], piece[0]), piece[1], tol)

    def own_rows(self, values: Array) -> Array:
        return self.inner.own_rows(values)
