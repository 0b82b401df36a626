"""Chooses starts as the best of many sample points, at which the functions are only evaluated."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import Matrix, Scalar, Vector, join, tiny
from jaxcon.driver.searches.covering import coordinates, covering_point
from jaxcon.reading.problem import Problem
from jaxcon.standard_form.program import Program
from jaxcon.verdict.underflow import may_underflow, vanished

# Starts must differ by `_SPACINGS` times the spacing of the samples, or by the fraction
# `_MOST_APART` of the domain if that is less.
_SPACINGS, _MOST_APART = 1.5, 0.25
# In the merit function, an average violation costs this multiple of the objective's mean spread.
_PRICE = 10.0


def lattice(key: Array, count: int, size: int, dtype: type) -> Matrix:
    """Kronecker's sequence with a random shift, whose first columns are the most even.

    The steps are the powers of the root of `t^(d+1) = t + 1` (Roberts, 2018), with `d = size`.
    """
    root = 2.0
    for _ in range(64):
        root = (1 + root) ** (1 / (size + 1))
    others = np.random.default_rng(0).random((count, coordinates(size) - size))
    points = np.hstack([np.arange(count)[:, None] * root ** -np.arange(1.0, size + 1) % 1, others])
    return (jnp.asarray(points, dtype) + jax.random.uniform(key, points.shape[1:], dtype)) % 1


def _judged(program: Program, x: Vector, x0: Vector) -> tuple[Scalar, Vector]:
    """The objective and the violations. An equilibrium uses its squared natural residual."""
    violations = join(jax.tree.leaves(program.violations_in_place(x)), x.dtype)
    if program.source.is_equilibrium:
        value = jnp.sum((x - program.confine(x - program.residuals(x))) ** 2)
    else:
        value = program.value(x)
    if may_underflow(program):  # Such a point would look best of all.
        value = jnp.where(vanished(program, x, x0).any(), jnp.inf, value)
    return value, violations


def _merits(values: Vector, violations: Matrix) -> Vector:
    """Each sample's merit: objective plus penalties, each divided by its mean to remove units."""
    is_finite = jnp.isfinite(values + violations.sum(1))
    if violations.size:
        rises = jnp.where(is_finite, values - jnp.where(is_finite, values, jnp.inf).min(), 0)
        violations = jnp.where(is_finite[:, None], violations, 0)
        values = rises / (rises.mean() + tiny(values))
        values += _PRICE * violations @ (1 / (violations.mean(0) + tiny(values)))
    return jnp.where(is_finite, values, jnp.inf)


def best_samples(problem: Problem, x0: Vector, numbers: Matrix, *, count: int) -> Matrix:
    """The `count` best well-separated points, from one sample for each row of `numbers`."""
    program, samples = Program(problem), len(numbers)
    point_at, shares = covering_point(program, x0), numbers[:, : program.size]
    merits = _merits(*lax.map(lambda row: _judged(program, point_at(row), x0), numbers))
    apart = min(_SPACINGS * samples ** (-1 / program.size), _MOST_APART)

    def taken(merits: Vector, _: None) -> tuple[Vector, Vector]:
        best = jnp.argmin(merits)
        is_near = jnp.all(program.where_varying(jnp.abs(shares - shares[best])) < apart, 1)
        return jnp.where(is_near, jnp.inf, merits), point_at(numbers[best])

    return lax.scan(taken, merits, length=count)[1]
