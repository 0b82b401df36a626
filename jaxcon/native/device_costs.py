"""Whether a task suits a CUDA device's threads, and how it is cut into launches.

The costs are estimates: none has been measured on a device.
"""

import math
from pathlib import Path
from typing import Any, NamedTuple

from jax.extend.core import JaxprEqn, Literal

from jaxcon.native.ir.targets import BLOCK
from jaxcon.native.rules.elementwise import needs_library
from jaxcon.staging.calls import evaluated_equations
from jaxcon.staging.code import Traced
from jaxcon.staging.extents import kinds_of, work_of
from jaxcon.staging.stages import Stages
from jaxcon.staging.task import Task

# In nanoseconds: an operation in one thread, one among very many in XLA's kernels, and the launches
# and round trips of one of XLA's steps.
_THREAD_COST, _SHARED_COST, _STEP_COST = 10.0, 0.02, 300_000.0
# With an array of more entries, too few threads fit in the memory to fill a device.
_MOST_ENTRIES = 10_000
# A launch's operations, in one thread and in all. Each takes a laptop's GPU a few tenths of a
# second, and a display's watchdog waits for two.
_THREAD_WORK, _LAUNCH_WORK = 10**7, 10**10
# No more threads are launched than the largest devices hold at once, or than these bytes serve.
_MOST_THREADS, _MOST_MEMORY = 2**16, 2**29
# The most problems that a thread has in a round. Their steps add up to much the same in each lane.
_MOST_SLOTS = 32
_PACKAGE = Path(__file__).parents[1]


class Grid(NamedTuple):
    threads: int
    slots: int  # each one's problems in a round
    trips: tuple[int, ...]  # of a thread in one launch, for each phase


def _stated_limit(test: Any) -> float:
    """The least `n` among the conditions `counter < n` that must all hold for a loop to go on."""
    needed, limits = [test.outvars[0]], [math.inf]
    for equation in reversed(test.eqns):
        name, operands = equation.primitive.name, equation.invars
        if not any(result is own for result in equation.outvars for own in needed):
            continue
        if name in ("and", "convert_element_type"):
            needed += operands
        elif name in ("lt", "le") and isinstance(operands[1], Literal):
            limits += [int(operands[1].val) + 1] if operands[0].aval.dtype.kind in "iu" else []
    return max(min(limits), 1)


def _most_trips(loop: JaxprEqn) -> float:
    """Those of jaxcon's own loops that state no limit mostly take one trip, and never many."""
    test = getattr(loop.params["cond_jaxpr"], "jaxpr", loop.params["cond_jaxpr"])
    limit, source = _stated_limit(test), Path(test.debug_info.func_filename or "")
    return 1 if limit == math.inf and source.is_relative_to(_PACKAGE) else limit


def _most_work(stage: Traced) -> float:
    counted = evaluated_equations(stage.code.equations, trips=_most_trips)
    return 1 + sum(times * work for equation, times in counted if (work := work_of(equation)))


def phase_work(stages: Stages) -> tuple[float, ...]:
    """The most operations of a beginning, and for a loop also of a step and of a finish."""
    return tuple(
        _most_work(stage) for stage in (stages.begin, stages.advance, stages.finish) if stage
    )


def _needs_library(stages: Stages) -> str | None:
    name = next((e.primitive.name for e in stages.evaluated() if needs_library(e)), None)
    return name and f"the operation `{name}` has no rule for a GPU"


def missing_device_rule(task: Task) -> str | None:
    return next(filter(None, (link.answer(_needs_library) for link in task.links)), None)


def _unsuited(stages: Stages) -> str | None:
    sizes = (kind.size for equation in stages.evaluated() for kind in kinds_of(equation))
    if max(sizes, default=0) > _MOST_ENTRIES:
        return "one problem is too large for a thread of a GPU"
    longest = max(phase_work(stages))
    if longest == math.inf:
        return "a `while_loop` states no limit on its trips, so a GPU's watchdog might stop it"
    return "one step may take a thread of a GPU too long" if longest > _THREAD_WORK else None


def _usual_work(stages: Stages) -> int:
    step = stages.advance or stages.begin
    return sum(times * work_of(equation) for equation, times in step.code.evaluated)


def better_left_to_xla_on_device(task: Task, problems: int) -> str | None:
    """A thread is slow, so a problem must be small, or the batch large enough to fill a device."""
    if reason := next(filter(None, (link.answer(_unsuited) for link in task.links)), None):
        return reason
    work = task.links[0].answer(_usual_work)
    if work * _THREAD_COST > _STEP_COST + work * problems * _SHARED_COST:
        return "so few problems of this size would leave most of a GPU idle"
    return None


def grid_for(problems: int, work: tuple[float, ...], scratch_bytes: int, state_bytes: int) -> Grid:
    """A thread gets more than one problem only when there can be no more threads."""
    work = tuple(min(own, _THREAD_WORK) for own in work)
    for slots in range(1, _MOST_SLOTS + 1):
        most = min(_MOST_THREADS, _LAUNCH_WORK / max(work))
        most = min(most, _MOST_MEMORY / (1 + scratch_bytes + slots * state_bytes))
        threads = BLOCK * max(1, min(math.ceil(problems / slots / BLOCK), int(most / BLOCK)))
        if threads * slots >= problems:
            break
    each = min(_THREAD_WORK, _LAUNCH_WORK / threads)
    slots = slots if len(work) > 1 else math.ceil(problems / threads)  # With no state, no limit.
    return Grid(threads, slots, tuple(max(1, int(each / own)) for own in work))
