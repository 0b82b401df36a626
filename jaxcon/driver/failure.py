"""What a solve that did not converge returns or raises, according to `on_failure`."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcon.arrays import Flag, PyTree, frozen, is_inexact, is_traced, when
from jaxcon.reading.problem import Problem
from jaxcon.solution import Solution
from jaxcon.staging.code import split_tracers
from jaxcon.staging.tangents import with_value
from jaxcon.status import NOT_SYMMETRIC, Fault, Reason, Status


def with_failure_policy(policy: str, written: Problem, solution: Solution) -> Solution:
    """Apply `on_failure`. `"zero"` and `"keep"` affect only derivatives: see `has_derivative`."""
    if any(condition.is_matrix for condition in written.conditions):
        _raise_if_asymmetric(written, solution)
    if policy == "nan":
        return _spoilt(written, solution)
    return _raising(solution) if policy == "raise" else solution


def _raise_if_asymmetric(written: Problem, solution: Solution) -> None:
    if is_traced(solution.status, solution._fault) or solution.status != Status.INVALID_INPUT:
        return
    if (fault := Fault.unpacked(solution._fault)).reason == Reason.VALUE:
        raise ValueError(NOT_SYMMETRIC.format(fault.function_name(written.names)))


def _spoilt(written: Problem, solution: Solution) -> Solution:
    """`solution` with NaN for `x` and `fun` if it failed, and NaN for their derivatives too.

    To reach the derivatives, the NaN is multiplied by a function of all the problem's traced data.
    """
    success, dtype = solution.success, solution.fun.dtype
    data = filter(is_inexact, split_tracers(written)[0])
    total = sum((jnp.sum(leaf.real + leaf.imag).astype(dtype) for leaf in data), dtype.type(0))
    # This equals one but depends on all the data. The exponential's derivatives of every order are
    # nonzero, and evaluating it at zero keeps them finite for any data.
    one = jnp.exp(with_value(jnp.zeros((), dtype), jnp.asarray(total)))
    nan = jnp.where(success, 0, jnp.nan).astype(dtype) * one

    def spoil(leaf: Any) -> Any:
        if not is_inexact(leaf):
            return leaf
        spoilt = jax.lax.complex(nan, nan) if jnp.iscomplexobj(leaf) else nan
        return jnp.where(success, leaf, spoilt.astype(leaf.dtype))

    x, fun = jax.tree.map(spoil, (solution.x, solution.fun))
    # These get NaN derivatives but keep their values, which may show what went wrong.
    multipliers, aux = jax.tree.map(
        lambda leaf: with_value(leaf, spoil(leaf)) if is_inexact(leaf) else leaf,
        (solution.multipliers, solution.aux),
    )
    return replace(solution, x=x, fun=fun, multipliers=multipliers, aux=aux)


def _raise_for_first_failure(solution: Solution) -> np.ndarray:
    success = np.asarray(solution.success)
    if success.all():
        return success
    where = ""
    if success.ndim:
        index = tuple(np.argwhere(~success)[0].tolist())
        # The message gives no index or count, as `jc.batch` passes only part of a batch here.
        where = " on a problem of the batch"
        solution = jax.tree.map(lambda leaf: np.asarray(leaf)[index], solution)
    raise RuntimeError(f"jaxcon did not converge{where}: {solution.message}")


def _raising(solution: Solution) -> Solution:
    brief = frozen(replace(solution, x=None, multipliers=None, history=None, aux=None))  # type: ignore[arg-type]
    if not is_traced(brief):
        _raise_for_first_failure(brief)
        return solution

    def on_host() -> Flag:
        kind = jax.ShapeDtypeStruct((), bool)
        return jax.pure_callback(_raise_for_first_failure, kind, brief, vmap_method="broadcast_all")

    # Make every result depend on the callback, or the compiler would drop it as dead code.
    has_passed = when(~solution.success, on_host, jnp.asarray(True))

    def guarded(leaf: PyTree) -> PyTree:
        is_number = isinstance(leaf.dtype, np.dtype)
        return jnp.where(has_passed, leaf, jnp.zeros_like(leaf)) if is_number else leaf

    return jax.tree.map(guarded, solution)
