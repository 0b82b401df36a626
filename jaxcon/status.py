"""How a solve ended."""

from enum import IntEnum
from typing import Any

import jax.numpy as jnp
from jax import Array


class Status(IntEnum):
    """The verdict on one problem. `Solution.status` compares with these."""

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
NO_FAULT = -1


class Obstacle(IntEnum):
    """What kept the last point from being an answer. These share a field with the faults."""

    PLATEAU = -2
    RUNAWAY = -3
    SADDLE = -4
    KINK = -5
    BRANCH = -6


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
        "below rounding error: leave out `solver`, loosen tol or use float64."
    ),
    Status.NONFINITE: (
        "A function or its derivative is NaN or infinite. Check the data, and use `domain` "
        "to keep x where the functions are defined."
    ),
    Status.INVALID_INPUT: (
        "The start, a bound or a set's parameter makes no sense. Look for NaN, lower > upper, "
        "a negative radius or a wrong rank."
    ),
    Status.STOPPED: "The callback asked to stop.",
}
EXPLANATIONS = {
    Obstacle.PLATEAU: (
        "x is on a plateau: a variable has no slope here, but changes the objective farther away. "
        "Start nearer the answer, or bound that variable."
    ),
    Obstacle.RUNAWAY: (
        "A variable has grown far beyond its start while the objective levels off, so there may be "
        "no finite answer. Bound it, simplify the model, or give its true size with `scale`."
    ),
    Obstacle.SADDLE: (
        "The KKT conditions hold, but x may be a saddle or a pole, and no step leads lower. "
        "Start a little way off, or use float64."
    ),
    Obstacle.KINK: (
        "x is near a kink or a jump, and the pieces that meet there do not prove it a minimum. "
        "Write the kink as smooth constraints on an extra variable, or loosen tol."
    ),
    Obstacle.BRANCH: (
        "x is the answer on one branch of the complementary pairs, but several are zero on both "
        "sides, and not every branch that meets there could be ruled out. Start elsewhere."
    ),
}
NOT_SYMMETRIC = (
    "{} is Semidefinite, but its matrix is not symmetric at the start or at the answer. "
    "If only its symmetric part counts, return (m + m.mT) / 2."
)
