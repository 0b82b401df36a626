"""A line on standard error when a compile is long: what is being built, and what would shorten it.

Much of a compile happens in JAX, after a solve has been traced. So another thread watches the
stack of the one that traced it.
"""

import os
import sys
import threading
import time
import traceback

from jaxcon.caching import disk

LONG_SECONDS = 10.0
_LOOK_SECONDS = 0.25
# A compile passes through other code too, so it has ended only after so many looks in a row.
_IDLE_LOOKS = 2
# Of jaxcon's and of JAX's. If JAX renames one, the line is only missed.
_COMPILING = {"make_plan", "_by_way", "trace_to_jaxpr", "trace_to_jaxpr_dynamic"}
_COMPILING |= {"lower_jaxpr_to_module", "compile_or_get_cached"}
# A function of more operations has usually been written out by a loop in Python.
_LONG_FUNCTION = 300

_latest: dict[int, tuple[str, list[str]]] = {}  # for each thread that is watched


def note_solve(what: str, operations: int, advice: list[str]) -> None:
    """This thread is compiling that solve, whose functions have so many operations."""
    if os.environ.get("JAXCON_QUIET", "") not in ("", "0"):
        return
    if operations > _LONG_FUNCTION:
        advice = [f"vmap or scan would shorten its functions' {operations:,} operations", *advice]
    thread = threading.get_ident()
    is_watched, _latest[thread] = thread in _latest, (what, advice)
    if not is_watched:
        threading.Thread(target=_watch, args=(thread,), name="jaxcon-watch", daemon=True).start()


def _is_compiling(thread: int) -> bool:
    top = sys._current_frames().get(thread)
    return bool(top) and any(f.f_code.co_name in _COMPILING for f, _ in traceback.walk_stack(top))


def _watch(thread: int) -> None:
    due, idle = time.monotonic() + LONG_SECONDS, 0
    while idle < _IDLE_LOOKS:
        time.sleep(_LOOK_SECONDS)
        idle = 0 if _is_compiling(thread) else idle + 1
        if not idle and time.monotonic() > due:
            print(_line(*_latest[thread]), file=sys.stderr, flush=True)
            due = float("inf")
    del _latest[thread]


def _line(what: str, advice: list[str]) -> str:
    obstacle = disk.obstacle()
    kept = f"Nothing is cached, since {obstacle}" if obstacle else "Its kernels will be cached"
    hints = f"To wait less: {'; '.join(advice)}. " if advice else ""
    return (
        f"jaxcon has been compiling for {LONG_SECONDS:g} s in all, now on {what}. "
        f"{hints}{kept}. JAXCON_QUIET=1 hides this line."
    )
