"""What the plan asks of a reduction."""

from abc import ABC, abstractmethod
from typing import Any

from jaxcon.arrays import PyTree
from jaxcon.driver.candidate import Candidate
from jaxcon.driver.guess import Guess
from jaxcon.driver.settings import Settings
from jaxcon.reading.problem import Problem
from jaxcon.solution import Multipliers


class Reduction(ABC):
    """A subclass is a frozen dataclass, and becomes a pytree of what it needs for the way back."""

    @property
    def rewrites_functions(self) -> bool:
        """Whether their values are computed in another way, so that `certify` must compare them."""
        return False

    @property
    def may_fail(self) -> bool:
        """Whether the plan needs another way, without it."""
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
        """The start, for the reduced problem."""
        return guess

    def in_own_places(self, multipliers: Multipliers) -> Multipliers:
        """The reduced problem's multipliers, or anything shaped like them, as the original's."""
        return multipliers

    def invert(self, candidate: Candidate, tol: Any) -> Candidate:
        """The reduced problem's answer, as the original's."""
        margins = candidate.margins
        return candidate._replace(
            multipliers=self.in_own_places(candidate.multipliers),
            margins=margins and margins._replace(violations=self.in_own_places(margins.violations)),
        )
