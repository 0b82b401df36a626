"""How hard LLVM works on a kernel.

With no effort it compiles several times as fast, and the code is slower. That suits one small
problem in a call from Python, whose tracing takes longer than its solve.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from jaxcon.native import machine
from jaxcon.staging.extents import work_of
from jaxcon.staging.links import Link
from jaxcon.staging.stages import Stages

# A solve takes about as long as tracing its problem if it does so much work for each operation of
# its kernel, in a usual number of steps.
_LITTLE_WORK, _USUAL_STEPS = 1_000, 30

is_from_python = ContextVar("is_from_python", default=False)


@contextmanager
def called_from_python() -> Iterator[None]:
    token = is_from_python.set(True)
    try:
        yield
    finally:
        is_from_python.reset(token)


def _is_small(stages: Stages) -> bool:
    work = sum(
        times * work_of(equation) * (_USUAL_STEPS if stage is stages.advance else 1)
        for stage in filter(None, stages)
        for equation, times in stage.code.evaluated
    )
    return work <= _LITTLE_WORK * sum(1 for _ in stages.evaluated())


def effort_for(link: Link, size: int | None) -> int:
    is_hasty = size is None and is_from_python.get() and link.answer(_is_small)
    return 0 if is_hasty else machine.EFFORT
