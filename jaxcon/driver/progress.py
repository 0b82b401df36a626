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
    """What a `callback` gets at the start and after each step, as NumPy values.

    Attributes:
        step: How many steps have been taken.
        x: The point, shaped like `x0`.
        fun: The objective there.
        residuals: See `Residuals`.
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
    """Whether the user asks to stop. The loop needs that, so the call is never dropped."""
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
