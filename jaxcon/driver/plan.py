"""How a problem is to be solved: which reductions rewrite it, and which search then takes it."""

from dataclasses import dataclass, field

import jax

from jaxcon.arrays import PyTree
from jaxcon.driver.candidate import Candidate
from jaxcon.driver.guess import Guess
from jaxcon.driver.reductions.arithmetic import FullDerivatives, RealArithmetic
from jaxcon.driver.reductions.base import Reduction
from jaxcon.driver.reductions.lifting import Lifting, SureLifting
from jaxcon.driver.reductions.roots import RootToRows
from jaxcon.driver.reductions.stated_sets import SetsToRows
from jaxcon.driver.searches.base import Search
from jaxcon.driver.searches.branches import Branches
from jaxcon.driver.searches.direct import Direct
from jaxcon.driver.searches.integers.search import Integers
from jaxcon.driver.searches.regions import Regions
from jaxcon.driver.settings import Settings
from jaxcon.reading.problem import Problem
from jaxcon.staging.code import Traced

# Every reduction that applies is made, in this order. If one may fail at run time, the plan gets a
# further way without it.
REDUCTIONS: tuple[type[Reduction], ...] = (
    RealArithmetic,
    FullDerivatives,
    RootToRows,
    SetsToRows,
    Lifting,
    SureLifting,
)
# The first search that applies is used.
SEARCHES: tuple[type[Search], ...] = (Integers, Branches, Regions, Direct)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Way:
    """One route to a solution: a sequence of reductions, and the search for the reduced problem."""

    reductions: tuple[Reduction, ...]
    problem: Problem  # the reduced problem, with its structure analysed
    search: Search = field(metadata={"static": True})

    @property
    def rewrites_functions(self) -> bool:
        """Whether the solved functions differ from the user's, by a reduction or by smoothing."""
        is_smoothed = self.problem.smoothing is not None
        return is_smoothed or any(reduction.rewrites_functions for reduction in self.reductions)

    def forward(self, guess: Guess, tol: PyTree) -> Guess:
        for reduction in self.reductions:
            guess = reduction.forward(guess, tol)
        return guess

    def invert(self, candidate: Candidate, tol: PyTree) -> Candidate:
        for reduction in reversed(self.reductions):
            candidate = reduction.invert(candidate, tol)
        return candidate

    def __str__(self) -> str:
        return ", then ".join([*map(str, self.reductions), str(self.search)])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    """The ways to solve a problem, as a pytree.

    Its leaves are the user's numbers. Everything else is static, and keys the compiled solve.
    """

    written: Problem  # as the user wrote it, and never differentiated
    ways: tuple[Way, ...]  # each is tried only if the earlier ones failed
    # A differentiable form of the objective, if `aux` or a smoothed problem's `fun` needs one.
    objective: Traced | None

    def __str__(self) -> str:
        return "; or else ".join(map(str, self.ways))


def make_plan(written: Problem, settings: Settings, x0: PyTree) -> Plan:
    objectives = [written.objective]

    def ways(problem: Problem, made: tuple[Reduction, ...], first: int) -> list[Way]:
        """The ways that extend the reductions already `made` by any of `REDUCTIONS[first:]`."""
        if problem.layout == written.layout:
            objectives.append(problem.objective)
        for following, kind in enumerate(REDUCTIONS[first:], first + 1):
            if applied := kind.apply(problem, settings, x0):
                reduction, reduced = applied
                found = ways(reduced, (*made, reduction), following)
                return found + ways(problem, made, following) if reduction.may_fail else found
        search, analysed = next(filter(None, (kind.apply(problem, settings) for kind in SEARCHES)))
        return [Way(made, analysed, search)]

    found = tuple(ways(written, (), 0))
    is_needed = written.has_aux or written.smoothing is not None
    if found[0].problem.structure.is_noisy:
        written = written.with_functions([f.with_untraced_rules() for f in written.functions])
    return Plan(written, found, objectives[-1] if is_needed else None)
