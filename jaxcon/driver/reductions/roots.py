"""Root finding as a feasibility problem: equality constraints and a zero objective."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxcon.arrays import PyTree, largest_in
from jaxcon.driver.candidate import Candidate
from jaxcon.driver.guess import Guess
from jaxcon.driver.reductions.base import Reduction
from jaxcon.driver.settings import Settings
from jaxcon.reading.problem import Condition, Goal, Problem
from jaxcon.solution import Multipliers
from jaxcon.staging.code import Traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RootToRows(Reduction):
    """The equations become the first constraint."""

    structure: Any = field(metadata={"static": True})  # of their values
    outputs: tuple[Any, ...] = field(metadata={"static": True})

    @classmethod
    def apply(cls, problem: Problem, _: Settings, x0: PyTree) -> tuple[Reduction, Problem] | None:
        if problem.goal is not Goal.ROOT:
            return None
        example, dtype = problem.layout.example, problem.layout.dtype
        rows = Traced.of(lambda x: problem.objective(x)[0], example)
        count = len(rows.outputs)
        equations = Condition(rows, [(0.0, 0.0)] * count, (True,) * count)
        return cls(rows.structure, rows.outputs), replace(
            problem,
            objective=Traced.of(lambda x: (jnp.zeros((), dtype), problem.objective(x)[1]), example),
            constraints=[equations, *problem.constraints],
            is_least_squares=False,
            # With smoothing, the barriers are minimized.
            goal=Goal.ROOT if problem.smoothing is None else Goal.OPTIMUM,
        )

    def __str__(self) -> str:
        return "the equations as constraints"

    def forward(self, guess: Guess, tol: Any) -> Guess:
        if (warm := guess.warm) is None:
            return guess
        zeros = self.structure.unflatten(jnp.zeros(o.shape, o.dtype) for o in self.outputs)
        multipliers = warm.multipliers._replace(constraints=(zeros, *warm.multipliers.constraints))
        return guess._replace(warm=warm._replace(multipliers=multipliers))

    def in_own_places(self, multipliers: Multipliers) -> Multipliers:
        return multipliers._replace(constraints=multipliers.constraints[1:])

    def invert(self, candidate: Candidate, tol: Any) -> Candidate:
        fault, margins = candidate.fault, candidate.margins
        if margins is not None:
            allowed = largest_in(margins.violations.constraints[0], margins.fun.dtype)
            margins = margins._replace(fun=allowed)
        fault = fault._replace(place=jnp.maximum(fault.place - 1, 0))
        return super().invert(candidate._replace(fault=fault, margins=margins), tol)
