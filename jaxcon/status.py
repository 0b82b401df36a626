"""How a solve ended."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon.arrays import choose


class Status(IntEnum):
    r"""How a solve ended.

    `Solution.status` is an integer array that compares with these members, under `jit` and `vmap`
    too. `Solution.message` explains the status of a particular solve.

    Attributes:
        CONVERGED: The KKT conditions hold to `tol`, and Newton's step predicts no further gain.
        MAX_STEPS: The step limit was reached. Raise `max_steps`, or continue with `warm_start`.
        INFEASIBLE: No nearby point satisfies the constraints, and `x` is the least infeasible one
            found. With nonlinear constraints, another start may still succeed.
        UNBOUNDED: The objective improves without limit, or keeps improving as `x` goes to
            infinity. Check its sign, or add the missing bound.
        STALLED: No step makes progress, or the point cannot be certified as a solution. The
            message names the cause if it is known, such as a plateau, a saddle or a kink.
        NONFINITE: A function or its derivative is NaN or infinite. Check the data, and use
            `domain` to keep `x` where the functions are defined.
        INVALID_INPUT: The start, a bound or a set's parameter is invalid, as with a NaN or with
            `lower > upper`. An invalid bound or set that is not traced raises an error instead.
        STOPPED: The `callback` returned True.

    Examples:
        The function :math:`f(x) = x` has no minimum on :math:`x \le 0`:

        >>> import jaxcon as jc
        >>> solution = jc.minimize(lambda x: x, -1.0, domain=jc.HalfLine(upper=0))
        >>> print(solution.status == jc.Status.UNBOUNDED)
        True
        >>> jc.Status(int(solution.status)).name
        'UNBOUNDED'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    STALLED = 4
    NONFINITE = 5
    INVALID_INPUT = 6
    STOPPED = 7


# The status of a problem inside the loop. It never reaches a Solution.
RUNNING = -1


class Reason(IntEnum):
    """Why a point was not accepted as a solution. Pickles store the numbers, so keep them."""

    VALUE = 0  # a function's value is not finite, or with INVALID_INPUT not symmetric
    SLOPE = 1  # a function's derivative is not finite
    NONE = -1
    PLATEAU = -2
    RUNAWAY = -3
    SADDLE = -4
    KINK = -5
    BRANCH = -6
    REWRITTEN = -7
    NO_WHOLE_POINT = -8
    OPEN_NODES = -9


def constraint_name(names: Any, number: int) -> str:
    return f"constraints[{(names[number] if names else number)!r}]"


class Fault(NamedTuple):
    reason: Any
    place: Any  # for `VALUE` and `SLOPE`: 0 is `fun`, and k is the kth row or constraint

    @staticmethod
    def of(reason: Any = Reason.NONE, place: Any = 0) -> "Fault":
        return Fault(jnp.asarray(reason + 0, jnp.int32), jnp.asarray(place, jnp.int32))

    @property
    def is_in_a_function(self) -> Any:
        return (self.reason == int(Reason.VALUE)) | (self.reason == int(Reason.SLOPE))

    def function_name(self, names: Any) -> str:
        return constraint_name(names, self.place - 1) if self.place else "fun"

    def unless(self, condition: Any, other: "Fault") -> "Fault":
        return choose(condition, other, self)

    def among(self, count: int) -> "Fault":
        """Clear the fault if it is in a constraint that jaxcon added after the first `count`."""
        return self.unless(self.place > count, Fault.of())

    def packed(self) -> Array:
        """Encode it as the single integer that a `Solution` stores."""
        return jnp.where(self.is_in_a_function, 2 * self.place + self.reason, self.reason)

    @staticmethod
    def unpacked(stored: Any) -> "Fault":
        number = Reason.NONE if stored is None else int(stored)
        place, reason = divmod(number, 2) if number >= 0 else (0, number)
        return Fault(Reason(reason), place)


def first_status(*cases: tuple[Any, Any]) -> Array:
    """The status of the first case that holds, or RUNNING."""
    status = jnp.int32(RUNNING)
    for holds, value in reversed(cases):
        status = jnp.where(holds, jnp.asarray(value + 0, jnp.int32), status)
    return status


ADVICE = {
    Status.CONVERGED: "The KKT conditions hold to tolerance.",
    Status.MAX_STEPS: "The step limit came first. Raise max_steps, or continue with warm_start.",
    Status.INFEASIBLE: (
        "No nearby point meets the constraints; x is the least infeasible one found. Check them. "
        "If they are linear, the multipliers show which conflict; if not, start elsewhere."
    ),
    Status.UNBOUNDED: (
        "The objective keeps improving without limit. Check its sign, or add the missing bound."
    ),
    Status.STALLED: (
        "No step makes progress. A function may jump or have a kink here, or tol may lie "
        "below rounding error. Loosen tol, use float64 if this is float32, or try another start."
    ),
    Status.NONFINITE: (
        "A function or its derivative is NaN or infinite. Check the data, and use `domain` "
        "to keep x where the functions are defined."
    ),
    Status.INVALID_INPUT: (
        "The start, a bound or a set's parameter makes no sense. Look for NaN, lower > upper, "
        "a negative radius or smoothing, or a wrong rank."
    ),
    Status.STOPPED: "The callback asked to stop.",
}
EXPLANATIONS = {
    Reason.PLATEAU: (
        "x is on a plateau: a variable has almost no effect here, but has one farther away. "
        "Start nearer the answer, or bound that variable."
    ),
    Reason.RUNAWAY: (
        "A variable has grown far beyond its start while the objective levels off, so there may be "
        "no finite answer. Bound it, simplify the model, or give its true size with `scale`."
    ),
    Reason.SADDLE: (
        "The KKT conditions hold, but x may be a saddle or a pole, and no step leads lower. "
        "Start a little way off, or use float64."
    ),
    Reason.KINK: (
        "x is near a kink or a jump, and the pieces that meet there do not prove it a minimum. "
        "Write the kink as smooth constraints on an extra variable, or loosen tol."
    ),
    Reason.BRANCH: (
        "x is the answer on one branch of the complementary pairs, but several are zero on both "
        "sides, and not every branch that meets there could be ruled out. Start elsewhere."
    ),
    Reason.REWRITTEN: (
        "x solves the problem with its kinks lifted or its complex numbers split, but your own "
        "functions do not agree there. Start elsewhere, or use float64."
    ),
    Reason.NO_WHOLE_POINT: (
        "No whole numbers were found that meet the constraints; x is the rounded answer of the "
        "relaxation. If the constraints are convex, there are none."
    ),
    Reason.OPEN_NODES: (
        "x is the best whole point found, but some nodes of the search could not be solved or "
        "kept, so a better one may exist. Narrow the bounds, or use float64."
    ),
}
NOT_SYMMETRIC = (
    "{} is Semidefinite, but its matrix is not symmetric, or Hermitian, at the start or at the "
    "answer. If only that part of it counts, return (m + m.conj().mT) / 2."
)
