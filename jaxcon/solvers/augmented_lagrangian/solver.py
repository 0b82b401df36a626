"""The matrix-free solver."""

from dataclasses import dataclass

from jaxcon.solvers.augmented_lagrangian.multipliers import MultiplierMethod
from jaxcon.solvers.augmented_lagrangian.truncated_newton import TruncatedNewton
from jaxcon.solvers.optax import Optax, OptaxSteps
from jaxcon.solvers.shared.chart import Chart
from jaxcon.solvers.shared.method import Method, Solver
from jaxcon.standard_form.program import Program


@dataclass(frozen=True)
class AugmentedLagrangian(Solver):
    r"""The matrix-free method of multipliers, for large problems with or without constraints.

    For constraints :math:`l \le c(x) \le h`, it approximately minimizes the augmented Lagrangian
    over the domain, and then updates the multipliers :math:`y`:

    .. math::

        \min_x \ f(x) + \sum_i \frac{\rho_i}{2} \, d_i(x)^2, \qquad
        y_i \leftarrow -\rho_i \, d_i(x).

    Here :math:`d_i = s_i - \operatorname{clip}(s_i, l_i, h_i)` and
    :math:`s_i = c_i(x) - y_i / \rho_i`. The penalties :math:`\rho_i` are scaled to their rows, and
    grow when the violation falls too slowly. Its steps form no Hessian, and a Jacobian only if that
    is small. It has no preconditioner, so a badly scaled problem may take many steps.

    It takes a domain, :class:`~jaxcon.Equality`, :class:`~jaxcon.Inequality` and sets as
    constraints, with no limit on size, and is the default for a problem too large to factor. It
    raises `ValueError` for cones, :class:`~jaxcon.Complementary`, :class:`~jaxcon.Integer`,
    `smoothing` and :func:`~jaxcon.equilibrium`. It does not lift kinks. `max_steps` counts inner
    steps, and is 1,000 by default, or 10,000 with `inner`.

    Args:
        inner: An :class:`~jaxcon.Optax` solver for the subproblems, which works through the
            domain's map. By default they are solved by truncated Newton on Hessian-vector
            products, with bounds held exactly.

    Raises:
        TypeError: If `inner` is neither None nor an :class:`~jaxcon.Optax`.

    Examples:
        The shortest vector whose four entries sum to 4:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> solution = jc.minimize(
        ...     lambda x: x @ x,
        ...     jnp.zeros(4),
        ...     constraints=jc.Equality(lambda x: x.sum() - 4),
        ...     solver=jc.AugmentedLagrangian(),
        ... )
        >>> print(solution.x.round(2))
        [1. 1. 1. 1.]
    """

    inner: Optax | None = None
    _factors = False

    def __post_init__(self) -> None:
        if not (self.inner is None or isinstance(self.inner, Optax)):
            raise TypeError(
                f"AugmentedLagrangian got inner={self.inner!r}. Give None or jc.Optax(optimizer)."
            )

    def _method(self, problem: Program, warm: bool) -> Method:
        if self.inner is None:
            return MultiplierMethod(problem, TruncatedNewton(Chart(problem, boxed=True)))
        return MultiplierMethod(problem, OptaxSteps(problem, self.inner.optimizer))
