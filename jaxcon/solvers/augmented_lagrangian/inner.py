"""The interface between the method of multipliers and the solver of its subproblems."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcon.arrays import Flag, Scalar, Vector, eps, largest, tiny
from jaxcon.linalg.krylov import search_for_curvature
from jaxcon.linalg.saddle import CLEARLY_NEGATIVE
from jaxcon.solvers.shared.chart import Chart
from jaxcon.solvers.shared.descent import Baseline, binding, follow_curvature, inward

Merit = Callable[[Vector], Scalar]


class InnerStep(NamedTuple):
    u: Vector
    state: Any
    stuck: Flag


class Inner(ABC):
    """Minimizes a function over a chart's coordinates."""

    default_steps: int
    patience: int
    uses_curvature: bool
    steps_for_each_update: int  # at most, between updates of the multipliers

    def __init__(self, chart: Chart) -> None:
        self.chart = chart

    @abstractmethod
    def init(self, u: Vector) -> Any: ...

    @abstractmethod
    def step(self, merit: Merit, base: Baseline, state: Any, error: Scalar) -> InnerStep:
        """One step from `base`, where the relative size of the projected gradient is `error`."""

    def escape(self, merit: Merit, base: Baseline) -> tuple[Vector, Flag]:
        """A lower point along negative curvature, if conjugate gradients meet any."""
        chart, u = self.chart, base.x
        lengths = chart.lengths(u)
        pressed = jnp.abs(base.gradient) * lengths > chart.problem.tol * base.unit
        held = binding(base, chart.lower, chart.upper, lengths, base.unit / lengths**2) & pressed
        scale = jnp.where(held | (chart.lower == chart.upper), 0, lengths)
        curve = jax.linearize(jax.grad(merit), u)[1]
        allowance = eps(u) ** CLEARLY_NEGATIVE * base.unit
        found = search_for_curvature(
            lambda v: scale * curve(scale * v) + allowance * v, scale > 0, u
        )
        size = largest(found.direction) + tiny(u)
        negative = found.curvature < 0
        direction = jnp.where(negative, scale * found.direction / size, 0)
        direction = inward(direction, u, chart.lower, chart.upper, lengths)
        curvature = jnp.minimum(found.curvature / size**2, 0) - allowance
        return follow_curvature(
            merit, chart.clip, base, direction, jnp.where(negative, curvature, 0)
        )
