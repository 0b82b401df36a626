"""Showing each step to the user."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcon.arrays import Flag, PyTree
from jaxcon.driver.settings import Settings
from jaxcon.solution import Residuals
from jaxcon.verdict.kkt import Iterate


class Progress(NamedTuple):
    """The state of a running solve, as passed to its `callback`.

    The callback gets one at the start and one after each step. It runs on the host, so the fields
    are Python numbers and NumPy arrays, under `jit` and `vmap` too.

    Attributes:
        step: The number of steps taken so far, which is 0 at the start.
        x: The current point, shaped like `x0`.
        fun: The objective at `x`.
        residuals: The KKT :class:`~jaxcon.Residuals` at `x`.

    Examples:
        >>> import jaxcon as jc
        >>> seen = []
        >>> solution = jc.minimize(lambda x: (x - 1) ** 2, 3.0, callback=seen.append)
        >>> print(f"step {seen[0].step}: x = {seen[0].x:.2f}, fun = {seen[0].fun:.2f}")
        step 0: x = 3.00, fun = 4.00
        >>> print(f"{seen[-1].x:.2f}")
        1.00
    """

    step: int
    x: PyTree
    fun: float
    residuals: Residuals


def _print(progress: Progress) -> None:
    if progress.step == 0:
        print(f"{'step':>5} {'fun':>17}", *(f"{name:>15}" for name in Residuals._fields))
    residuals = (f"{value:>15.2e}" for value in progress.residuals)
    print(f"{progress.step:>5} {progress.fun:>17.10g}", *residuals, flush=True)


def show(settings: Settings, sign: int, is_new: Flag, step: Array, iterate: Iterate) -> Flag:
    """Report an iterate, and return whether the callback asks to stop.

    The loop depends on that result, so the compiler cannot remove the `pure_callback`.
    """
    verbose, callback, layout = settings.verbose, settings.callback, settings.layout
    assert layout is not None

    def on_host(is_new: Any, given: Progress) -> np.bool_:
        if not is_new:
            return np.False_
        step, x, fun, residuals = jax.tree.map(np.array, given)
        progress = Progress(int(step), x, float(fun), residuals)
        if verbose:
            _print(progress)
        return np.bool_(callback is not None and bool(callback(progress)))

    x = layout.shown(layout.unravel(iterate.x))
    progress = Progress(step, x, sign * iterate.fun, iterate.residuals)  # type: ignore[arg-type]
    stops = jax.ShapeDtypeStruct((), bool)
    return jax.pure_callback(on_host, stops, is_new, progress, vmap_method="sequential")
