"""Restates a set's nonsmooth inequality as an ordinary constraint, so that it can be lifted."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax

from jaxcon.arrays import PyTree
from jaxcon.driver.candidate import Candidate
from jaxcon.driver.guess import Guess
from jaxcon.driver.reductions.base import Reduction
from jaxcon.driver.reductions.lifting import Lifting
from jaxcon.driver.settings import Settings
from jaxcon.reading.problem import Condition, Problem
from jaxcon.sets import Set
from jaxcon.solution import Multipliers
from jaxcon.staging.code import Traced

_DOMAIN = -1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SetsToRows(Reduction):
    """Each such set's inequality becomes one more constraint, after the user's."""

    places: tuple[tuple[int, int], ...] = field(metadata={"static": True})  # constraint and leaf
    structure: Any = field(metadata={"static": True})  # of the variables

    @classmethod
    def apply(
        cls, problem: Problem, settings: Settings, x0: PyTree
    ) -> tuple[Reduction, Problem] | None:
        kinked = {
            (number, leaf): region
            for number, group in enumerate([problem.domain, *problem.constraints], _DOMAIN)
            if not isinstance(group, Condition)
            for leaf, region in enumerate(group)
            if region and region._is_kinked
        }
        if not kinked:
            return None
        rows = [_as_condition(problem, leaf, region) for (_, leaf), region in kinked.items()]
        constraints = [*map(_without_rows, problem.constraints), *rows]
        stated = replace(problem, domain=_without_rows(problem.domain), constraints=constraints)
        if Lifting.apply(stated, settings, x0) is None:
            return None
        return cls(tuple(kinked), problem.layout.structure), stated

    def __str__(self) -> str:
        return "kinked sets as constraints"

    def _exchanged(self, group: PyTree, leaf: int, new: PyTree) -> tuple[PyTree, PyTree]:
        """`group` with `new` in place of this leaf's entry, and the entry that was replaced."""
        parts = self.structure.flatten_up_to(group)
        return self.structure.unflatten([*parts[:leaf], new, *parts[leaf + 1 :]]), parts[leaf]

    def forward(self, guess: Guess, tol: Any) -> Guess:
        if (warm := guess.warm) is None:
            return guess
        groups, moved = [*warm.multipliers.constraints, warm.multipliers.domain], []
        for number, leaf in self.places:
            groups[number], own = self._exchanged(groups[number], leaf, None)
            moved.append(own)
        multipliers = Multipliers((*groups[:-1], *moved), groups[_DOMAIN])
        return guess._replace(warm=warm._replace(multipliers=multipliers))

    def in_own_places(self, multipliers: Multipliers) -> Multipliers:
        found, count = multipliers.constraints, len(self.places)
        groups = [*found[:-count], multipliers.domain]
        for own, (number, leaf) in zip(found[-count:], self.places, strict=True):
            groups[number] = self._exchanged(groups[number], leaf, own)[0]
        return Multipliers(tuple(groups[:-1]), groups[_DOMAIN])

    def invert(self, candidate: Candidate, tol: Any) -> Candidate:
        own = len(candidate.multipliers.constraints) - len(self.places)
        return super().invert(candidate._replace(fault=candidate.fault.among(own)), tol)


def _without_rows(group: Any) -> Any:
    if isinstance(group, Condition):
        return group
    return [s._with(_is_stated=True) if s and s._is_kinked else s for s in group]


def _as_condition(problem: Problem, leaf: int, region: Set) -> Condition:
    def rows(x: PyTree) -> Any:
        own = region.astype(problem.layout.dtype)
        return own.inequalities(jax.tree.leaves(x)[leaf])[0]  # type: ignore[index]

    return Condition(Traced.of(rows, problem.layout.example), [(None, 0.0)], (False,))
