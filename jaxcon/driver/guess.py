"""Where a solve starts, in the variables and constraints of one problem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcon.arrays import PyTree, Vector, all_finite
from jaxcon.reading.multipliers import read_multipliers
from jaxcon.reading.problem import Problem
from jaxcon.reading.variables import Layout
from jaxcon.solution import Multipliers, Solution
from jaxcon.solvers.shared.method import Start
from jaxcon.standard_form.program import Program
from jaxcon.static_leaves import removed
from jaxcon.status import Status

_CUT_SHORT = (Status.MAX_STEPS, Status.STOPPED)
# Any other status means that the problem itself was bad. Such a result is not reused, so that it
# cannot spoil the next solve in a scan.
_RESUMABLE = (Status.CONVERGED, Status.STALLED, *_CUT_SHORT)


class Warm(NamedTuple):
    """What is reused from an earlier `Solution`."""

    x: PyTree
    multipliers: Multipliers
    status: Any

    @staticmethod
    def of(earlier: Solution, problem: Problem, layout: Layout) -> "Warm":
        if not isinstance(earlier, Solution):
            raise TypeError(
                f"warm_start must be a Solution, but it is {earlier!r}. Pass a bare point as x0."
            )
        x = removed(earlier.x, layout.static)
        expected = jax.eval_shape(layout.shown, layout.example)
        if Layout.of(x, layout.dtype) != Layout.of(expected, layout.dtype):
            raise ValueError(
                f"warm_start.x is shaped {jax.tree.map(np.shape, x)}, but x0 is shaped "
                f"{jax.tree.map(jnp.shape, expected)}. For a batch, vmap over the Solution too."
            )
        multipliers = read_multipliers(problem, earlier.multipliers, "warm_start")
        return Warm(layout.in_parts(x), multipliers, earlier.status)


class Guess(NamedTuple):
    x: PyTree
    warm: Warm | None
    scale: Vector | None  # the sizes that are known, and zero for the others
    wanted: Any = None  # as in `Start`

    def start(self, program: Program) -> Start:
        """The flat `Start` for a solver, from the warm start if that is usable."""
        layout, warm = program.layout, self.warm
        cold = Start.cold(program, _flushed(layout.ravel(self.x)))
        cold = cold._replace(scale=self.scale, wanted=self.wanted)
        if warm is None:
            return cold
        x, sign = _flushed(layout.ravel(warm.x)), program.source.sign
        z, y = program.places.unpack(warm.multipliers, program.dtype, "warm_start")
        usable = all_finite(x, y, z) & jnp.isin(warm.status, np.array(_RESUMABLE, np.int32))
        y, z = (jnp.where(usable, sign * part, 0) for part in (y, z))
        resumes = usable & jnp.isin(warm.status, np.array(_CUT_SHORT, np.int32))
        return cold._replace(x=jnp.where(usable, x, cold.x), y=y, z=z, warm=usable, resumes=resumes)


def _flushed(x: Vector) -> Vector:
    """`x` with subnormal entries set to zero.

    A CPU does this by itself. On a GPU such an entry would be taken for the variable's size.
    """
    return jnp.where(jnp.abs(x) < jnp.finfo(x.dtype).tiny, 0, x)
