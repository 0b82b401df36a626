"""Whether a task suits a CUDA device's threads, and how it is cut into launches.

The costs are estimates: none has been measured on a device.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jax.extend.core import JaxprEqn, Literal

from jaxcon.native.ir.targets import BLOCK
from jaxcon.native.rules.elementwise import needs_library
from jaxcon.staging import control
from jaxcon.staging.calls import evaluated_equations, increment_of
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
# So many threads keep a large device busy. Their scratch memory may take these bytes, and so may
# the states, or as much as the results if those take more.
_MOST_THREADS, _MOST_MEMORY = 2**15, 2**29
# The most problems that a thread has in a round. Their steps add up to much the same in each lane.
_MOST_SLOTS = 64
# A loop is jaxcon's own if its condition is written here, unless it was only traced again.
_PACKAGE, _RETRACING = Path(__file__).parents[1], Path(control.__file__)


class Grid(NamedTuple):
    threads: int
    slots: int  # each one's problems in a round
    trips: tuple[int, ...]  # of a thread in one launch, for each phase


class Memory(NamedTuple):
    """In bytes, for one problem."""

    scratch: int
    state: int
    results: int


def _is_integer_literal(atom: Any) -> bool:
    kind: Any = atom.aval
    return isinstance(atom, Literal) and kind.dtype.kind in "iu"


def _stated_limits(test: Any) -> Iterator[tuple[Any, int]]:
    """Each `(k, n)` of the conditions `k < n` that must all hold for a loop to go on."""
    needed = [test.outvars[0]]
    for equation in reversed(test.eqns):
        name, operands = equation.primitive.name, equation.invars
        if not any(result is own for result in equation.outvars for own in needed):
            continue
        if name in ("and", "convert_element_type"):
            needed += operands
        elif name in ("lt", "le") and _is_integer_literal(operands[1]):
            yield operands[0], int(operands[1].val) + (name == "le")


def _counted_trips(loop: JaxprEqn, test: Any, counter: Any, limit: int) -> float:
    """A start that is not a literal is taken for zero."""
    skipped, constants = loop.params["cond_nconsts"], loop.params["body_nconsts"]
    for number, carry in enumerate(test.invars[skipped:]):
        step = carry is counter and increment_of(
            loop.params["body_jaxpr"], constants + number, number
        )
        first = loop.invars[skipped + constants + number]
        trips = limit - (int(first.val) if step and isinstance(first, Literal) else 0)
        if step and step > 0 and trips > 0:
            return math.ceil(trips / step)
    return math.inf


def _most_trips(loop: JaxprEqn) -> float:
    """Those of jaxcon's own loops that state no limit mostly take one trip, and never many."""
    test = getattr(loop.params["cond_jaxpr"], "jaxpr", loop.params["cond_jaxpr"])
    limits, source = list(_stated_limits(test)), Path(test.debug_info.func_filename or "")
    if source.is_relative_to(_PACKAGE) and source != _RETRACING:
        return max(1, min((limit for _, limit in limits), default=1))
    return min((_counted_trips(loop, test, *stated) for stated in limits), default=math.inf)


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


def grid_for(problems: int, work: tuple[float, ...], memory: Memory) -> Grid:
    """A thread gets more than one problem only when there can be no more threads."""
    work = tuple(min(own, _THREAD_WORK) for own in work)
    fitting = _MOST_MEMORY / max(memory.scratch, memory.state, 1)
    most = min(_MOST_THREADS, _LAUNCH_WORK / max(work), fitting)
    most = BLOCK * max(1, int(most / BLOCK))
    slots = math.ceil(problems / most)
    threads = BLOCK * math.ceil(problems / slots / BLOCK)
    if memory.state:
        room = max(_MOST_MEMORY, problems * memory.results) // (threads * memory.state)
        slots = max(1, min(slots, room, _MOST_SLOTS))
    each = min(_THREAD_WORK, _LAUNCH_WORK / threads)
    return Grid(threads, slots, tuple(max(1, int(each / own)) for own in work))
