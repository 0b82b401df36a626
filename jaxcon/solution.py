"""The answer, as a pytree."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
from jax import Array

from jaxcon.arrays import PyTree
from jaxcon.reporting import text
from jaxcon.status import Status


class Residuals(NamedTuple):
    """How far a point is from the KKT conditions.

    Attributes:
        stationarity: The gradient of the Lagrangian, relative to the size of its terms.
        feasibility: The largest violation of a constraint, in that constraint's units.
        complementarity: Multipliers times the distances to their bounds, relative likewise.
    """

    stationarity: Array
    feasibility: Array
    complementarity: Array


class Multipliers(NamedTuple):
    """The rate at which `fun` changes as each active bound rises, so that `∇fun = Σ λ ∇c`.

    Attributes:
        constraints: For each constraint, a pytree shaped like its value.
        domain: Mirrors `domain`; each set documents its own.
    """

    constraints: tuple[PyTree, ...]
    domain: PyTree


class History(NamedTuple):
    """A row for each iterate, from the start to row `steps`, padded with NaN.

    Attributes:
        x: Like `Solution.x`, with a first axis of iterates.
        fun: The objective.
        residuals: The KKT residuals.
        mu: The barrier parameter that led to each iterate, or None for other methods.
    """

    x: PyTree
    fun: Array
    residuals: Residuals
    mu: Array | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """One answer, or under `vmap` a batch of them. Print it for a report.

    Attributes:
        x: The answer, shaped like `x0`.
        fun: The objective there.
        status: An integer that compares with `Status`.
        steps: How many steps the solver took.
        multipliers: See `Multipliers`.
        residuals: See `Residuals`.
        violations: For each constraint, its largest violation.
        tol: The tolerance that the residuals were held to.
        history: See `History`; None unless asked for.
        aux: What `fun` returned beside its value, with `has_aux=True`.
    """

    x: PyTree
    fun: Array
    status: Array
    steps: Array
    multipliers: Multipliers
    residuals: Residuals
    violations: tuple[Array, ...]
    tol: Array
    history: History | None = None
    aux: PyTree = None
    # Pickles from version 0.1 lack these, and so get the defaults.
    _fault: Array | None = None  # twice the function that is not finite, plus one for its slope
    _sign: Array | None = None  # -1 after `maximize`

    @property
    def success(self) -> Array:
        """Whether `status` is `CONVERGED`."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> str:
        """The verdict and what to do about it, or a count of a batch's verdicts."""
        return text.message(self)

    def __repr__(self) -> str:
        return text.as_text(self)

    def _repr_html_(self) -> str:
        return text.as_html(self)
