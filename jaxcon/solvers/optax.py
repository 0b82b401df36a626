"""Any optax optimizer, through the domain's map."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from jaxcon.arrays import Scalar, Vector, all_finite
from jaxcon.solvers.augmented_lagrangian.inner import Inner, InnerStep, Merit
from jaxcon.solvers.augmented_lagrangian.multipliers import MultiplierMethod
from jaxcon.solvers.shared.chart import Chart
from jaxcon.solvers.shared.descent import Baseline
from jaxcon.solvers.shared.method import Method, Solver
from jaxcon.standard_form.program import Program

if TYPE_CHECKING:
    import optax


class OptaxSteps(Inner):
    """The optimizer sees the coordinates as a pytree like `x0`, so masks and labels work."""

    default_steps = 10_000
    patience = 500
    uses_curvature = False
    steps_for_each_update = 500

    def __init__(self, problem: Program, optimizer: Any) -> None:
        import optax  # It is slow to import, and whoever has an optimizer has done so.

        super().__init__(Chart(problem, boxed=False))
        self.optimizer = optax.with_extra_args_support(optimizer)

    def init(self, u: Vector) -> Any:
        state = self.optimizer.init(self.chart.layout.unravel(u))
        return jax.tree.map(lambda leaf: _in_precision(jnp.asarray(leaf), u.dtype), state)

    def step(self, merit: Merit, base: Baseline, state: Any, error: Scalar) -> InnerStep:
        layout = self.chart.layout
        gradient = layout.unravel(base.gradient)
        updates, advanced = self.optimizer.update(
            gradient,
            state,
            layout.unravel(base.x),
            value=base.value,
            grad=gradient,
            value_fn=lambda tree: merit(layout.ravel(tree)),
        )
        advanced = jax.tree.map(
            lambda new, old: jnp.asarray(new).astype(old.dtype), advanced, state
        )
        u = base.x + layout.ravel(updates)
        finite = all_finite(u)
        return InnerStep(jnp.where(finite, u, base.x), advanced, ~finite)


def _in_precision(leaf: jax.Array, dtype: Any) -> jax.Array:
    """A leaf with no dtype of its own takes the problem's."""
    weak = jax.typeof(leaf).weak_type and jnp.issubdtype(leaf.dtype, jnp.floating)
    return leaf.astype(dtype if weak else leaf.dtype)


@dataclass(frozen=True)
class Optax(Solver):
    """Any optax optimizer through the domain's map, for problems with no `constraints`.

    Args:
        optimizer: Line searches, as in `optax.lbfgs()`, and schedules work too. To avoid compiling
            again, create it once and reuse it.
    """

    optimizer: "optax.GradientTransformation"
    _factors = False

    def __post_init__(self) -> None:
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(
                f"Optax takes an optimizer such as optax.adam(0.1), but got {self.optimizer!r}."
            )

    def _method(self, problem: Program, warm: bool) -> Method:
        self._require_domain_only(problem)
        return MultiplierMethod(problem, OptaxSteps(problem, self.optimizer))
