"""The interface of a reduction."""

from abc import ABC, abstractmethod
from typing import Any

from jaxcon.arrays import PyTree
from jaxcon.driver.candidate import Candidate
from jaxcon.driver.guess import Guess
from jaxcon.driver.settings import Settings
from jaxcon.reading.problem import Problem
from jaxcon.solution import Multipliers


class Reduction(ABC):
    """A subclass is a frozen dataclass and a pytree, and holds what is needed to map back."""

    @property
    def rewrites_functions(self) -> bool:
        """Whether function values are computed differently, so `certify` must compare them."""
        return False

    @property
    def may_fail(self) -> bool:
        """Whether it can fail at run time, so that the plan needs another way without it."""
        return False

    @classmethod
    @abstractmethod
    def apply(
        cls, problem: Problem, settings: Settings, x0: PyTree
    ) -> "tuple[Reduction, Problem] | None":
        """The reduction and the problem that it makes, or None if it has nothing to do."""

    @abstractmethod
    def __str__(self) -> str:
        """What it does, in a few words."""

    def forward(self, guess: Guess, tol: Any) -> Guess:
        """Map the start to the reduced problem."""
        return guess

    def in_own_places(self, multipliers: Multipliers) -> Multipliers:
        """Map multipliers, or anything shaped like them, back to the original problem."""
        return multipliers

    def invert(self, candidate: Candidate, tol: Any) -> Candidate:
        """Map the reduced problem's result back to the original problem."""
        margins = candidate.margins
        return candidate._replace(
            multipliers=self.in_own_places(candidate.multipliers),
            margins=margins and margins._replace(violations=self.in_own_places(margins.violations)),
        )
