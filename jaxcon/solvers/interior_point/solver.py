"""The public interior-point solver, which picks the variant that suits the problem."""

from dataclasses import dataclass

from jaxcon.solvers.interior_point.primal_dual import PrimalDual
from jaxcon.solvers.interior_point.quadratic import PredictorCorrector
from jaxcon.solvers.shared.method import Method, Solver
from jaxcon.standard_form.program import Program


def _method_for(problem: Program) -> Method:
    return (PredictorCorrector if problem.structure.is_quadratic else PrimalDual)(problem)


@dataclass(frozen=True)
class InteriorPoint(Solver):
    r"""A primal-dual interior-point method, for any mix of constraints from any start.

    With inequalities written as :math:`g(x) \ge 0` and given slacks :math:`s`, each iteration takes
    one Newton step on the perturbed KKT conditions

    .. math::

        \nabla f(x) - y^\top \nabla c(x) - z^\top \nabla g(x) = 0, \qquad
        c(x) = 0, \qquad g(x) = s, \qquad s_i z_i = \mu,

    while it keeps :math:`s, z > 0` and drives :math:`\mu` to zero. It uses exact second
    derivatives, a line search, and a restoration phase that reduces the constraints' violation. A
    convex quadratic program takes Mehrotra's predictor-corrector steps.

    It takes every set and constraint, and is the only named solver that takes cones,
    :class:`~jaxcon.Complementary`, :class:`~jaxcon.Integer`, `smoothing` and
    :func:`~jaxcon.equilibrium`. It is also the only one for which convex kinks, such as `abs` and
    `max`, are lifted into smooth constraints.

    It factors matrices, so it raises `ValueError` beyond 5,000 variables plus constraint rows if
    the problem is dense. A sparse problem may have 300,000, with a factor of up to 20 million
    entries. `max_steps` is 300 by default.

    With `solver=None`, most constrained problems first get a cheaper method, and this one only if
    that fails. Naming it skips that first try, and also the search over the pieces of a function
    whose kinks are not lifted.

    Examples:
        The largest product of two numbers whose sum is at most 2:

        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> solution = jc.maximize(
        ...     lambda x: x[0] * x[1],
        ...     jnp.array([0.5, 3.0]),
        ...     domain=jc.HalfLine(lower=0),
        ...     constraints=jc.Inequality(jnp.sum, upper=2),
        ...     solver=jc.InteriorPoint(),
        ... )
        >>> print(solution.x.round(2))
        [1. 1.]
    """

    _takes_everything = True

    def _method(self, problem: Program, warm: bool) -> Method:
        self._require_small(problem)
        return _method_for(problem)


@dataclass(frozen=True)
class OnRegion(Solver):
    """`InteriorPoint` for one smooth piece of a nonsmooth problem. The caller checks the size."""

    def _method(self, problem: Program, warm: bool) -> Method:
        return _method_for(problem)
