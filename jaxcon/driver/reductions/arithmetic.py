"""Rewritings of the functions' code, which leave the variables and the constraints as they are."""

from dataclasses import dataclass

import jax

from jaxcon.arrays import PyTree
from jaxcon.driver.reductions.base import Reduction
from jaxcon.driver.settings import Settings
from jaxcon.reading.problem import Problem
from jaxcon.reading.rewriting import with_derivatives_completed, with_real_arithmetic


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RealArithmetic(Reduction):
    @property
    def rewrites_functions(self) -> bool:
        return True

    @classmethod
    def apply(cls, problem: Problem, _: Settings, x0: PyTree) -> tuple[Reduction, Problem] | None:
        rewritten = with_real_arithmetic(problem)
        return None if rewritten is problem else (cls(), rewritten)

    def __str__(self) -> str:
        return "complex numbers as pairs"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FullDerivatives(Reduction):
    @classmethod
    def apply(cls, problem: Problem, _: Settings, x0: PyTree) -> tuple[Reduction, Problem] | None:
        rewritten = with_derivatives_completed(problem, x0)
        return None if rewritten is problem else (cls(), rewritten)

    def __str__(self) -> str:
        return "the derivatives that JAX lacks"
