"""Any optax optimizer as a solver, in the unconstrained coordinates of the domain's map."""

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
        import optax  # Deferred because it is slow. A caller with an optimizer has loaded it.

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
    """Cast a weakly typed float to the problem's dtype, and make every leaf strongly typed."""
    weak = jax.typeof(leaf).weak_type and jnp.issubdtype(leaf.dtype, jnp.floating)
    return leaf.astype(dtype if weak else leaf.dtype)


@dataclass(frozen=True)
class Optax(Solver):
    r"""Any optax optimizer, run through the domain's map, for problems with no constraints.

    With the map :math:`x = T(u)` of the domain, each step is

    .. math::

        u \leftarrow u + \operatorname{update} \big( \nabla_u f(T(u)) \big).

    The optimizer sees `u` as a pytree with the structure of `x0`, so masks and labels work. The
    solve ends by the same KKT check as with any other solver. A bijection reaches the boundary of
    its set only in the limit, so for an answer there prefer an optimizer with a line search, or a
    `via` that folds.

    It takes any domain but :class:`~jaxcon.Integer`, with no limit on size. It raises `ValueError`
    for that set, for `constraints`, `smoothing`, :func:`~jaxcon.root` and
    :func:`~jaxcon.equilibrium`. For constraints, pass it as the `inner` solver of
    :class:`~jaxcon.AugmentedLagrangian`. It does not lift kinks. `max_steps` is 10,000 by default.

    Args:
        optimizer: An `optax.GradientTransformation`. Schedules work, and so do line searches, as
            in `optax.lbfgs()`. Create it once and reuse it, to avoid compiling again.

    Raises:
        TypeError: If `optimizer` lacks `init` or `update`.

    Examples:
        The distribution of greatest entropy is uniform:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> import optax
        >>> solution = jc.maximize(
        ...     lambda p: -p @ jnp.log(p),
        ...     jnp.array([0.1, 0.2, 0.3, 0.4]),
        ...     domain=jc.Simplex(),
        ...     solver=jc.Optax(optax.adam(0.1)),
        ... )
        >>> print(solution.x.round(2))
        [0.25 0.25 0.25 0.25]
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
