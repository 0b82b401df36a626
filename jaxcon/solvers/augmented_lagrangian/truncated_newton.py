"""Projected Newton steps by conjugate gradients, on Hessian-vector products."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxcon.arrays import Scalar, Vector, eps
from jaxcon.linalg.krylov import conjugate_gradient
from jaxcon.solvers.augmented_lagrangian.inner import Inner, InnerStep, Merit
from jaxcon.solvers.shared.descent import Baseline, backtrack, binding, capped
from jaxcon.solvers.shared.method import LONGEST_STEP

_LONGEST_MAPPED_STEP = 2.0
# The least relative residual asked of conjugate gradients is `eps ** _FINEST_RESIDUAL`. A large
# problem uses a looser one far from the solution.
_FINEST_RESIDUAL = 0.4


class TruncatedNewton(Inner):
    default_steps = 1000
    patience = 25
    uses_curvature = True
    steps_for_each_update = 50

    def init(self, u: Vector) -> Any:
        return ()

    def step(self, merit: Merit, base: Baseline, state: Any, error: Scalar) -> InnerStep:
        chart, u = self.chart, base.x
        lengths = chart.lengths(u)
        metric = base.unit / lengths**2
        held = binding(base, chart.lower, chart.upper, lengths, metric)
        scale = jnp.where(held, 0, lengths)
        curve = jax.linearize(jax.grad(merit), u)[1]
        # Some charts have more coordinates than the set has dimensions, and so a singular Hessian.
        damping = 4 * eps(u) + (0 if chart.problem.is_box else jnp.minimum(error, 1))
        found = conjugate_gradient(
            lambda v: scale * curve(scale * v) / base.unit + damping * v,
            -scale * base.gradient / base.unit,
            jnp.clip(error**0.25, eps(u) ** _FINEST_RESIDUAL, 0.1)
            if u.size > 100
            else eps(u) ** _FINEST_RESIDUAL,
        )
        # A long step in a chart's coordinates can land where the map has saturated.
        longest = LONGEST_STEP if chart.problem.is_box else _LONGEST_MAPPED_STEP
        direction = jnp.where(held, -base.gradient / metric, scale * found.downhill())
        direction = capped(direction, lengths, longest)
        search = backtrack(merit, lambda t: chart.clip(u + t * direction), base)
        return InnerStep(search.x, state, ~jnp.any(search.x != u))
