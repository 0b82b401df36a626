"""Finds the conditions of a root or an equilibrium that are zero only because they underflow.

An analytic function that is not zero at the start cannot be zero over a whole neighbourhood of
another point. If it seems so, it has faded out of the range of floats, and says nothing there.
"""

import jax.numpy as jnp

from jaxcon.arrays import Mask, Vector, tiny
from jaxcon.reading.problem import Goal
from jaxcon.staging.code import nested_equations
from jaxcon.standard_form.program import Program

# Loops of unknown length, nested solves and outside code may have kinks that no analysis sees.
_OPAQUE = {"while", "jaxcon_pooled", "pure_callback", "io_callback", "ffi_call"}


def may_underflow(problem: Program) -> bool:
    """An affine function cannot fade, and one with kinks may really be zero over a region."""
    source, structure = problem.source, problem.structure
    is_affine = (
        structure.has_quadratic_objective if source.is_equilibrium else structure.has_linear_rows
    )
    if source.goal is Goal.OPTIMUM or is_affine or structure.may_have_kinks:
        return False
    equations = (e for f in source.functions for e in nested_equations(f.code.equations))
    return not any(equation.primitive.name in _OPAQUE for equation in equations)


def _conditions(problem: Program, x: Vector) -> Vector:
    """The sizes of an equilibrium's entries, or of a root's equations."""
    x = problem.confine(x)
    # A root's equations are residuals as the user writes them, and rows once they are reduced.
    if problem.source.is_equilibrium or problem.source.is_least_squares:
        return jnp.abs(problem.residuals(x))
    is_equation = problem.row_lower == problem.row_upper
    return jnp.where(is_equation, jnp.abs(problem.rows(x) - problem.row_lower), 0)


def vanished(problem: Program, x: Vector, start: Vector) -> Mask:
    """The conditions that are zero at `x`, but not at `start`."""
    return (_conditions(problem, x) < tiny(x)) & (_conditions(problem, start) >= tiny(x))


def underflowed(problem: Program, answer: Vector, start: Vector) -> Mask:
    """The conditions that are still zero a little way from the `answer`, toward the `start`."""
    return vanished(problem, answer + jnp.sqrt(problem.tol) * (start - answer), start)
