"""One decision for all the processes of a program, which might hang if they compiled it apart.

They meet in JAX's coordination service and not in a collective, since some may never solve.
"""

import contextlib
import time
from typing import Any

import jax

# How long the first to know its own mind waits for the others, which are then still checking.
_WAITING_SECONDS = 30.0
_KEY, _NONE = "jaxcon/gpu_doubt/", "none"


def _service() -> Any:
    from jax._src.distributed import global_state  # JAX has no public name for it.

    return global_state.client


def shared_doubt(own: str | None) -> str | None:
    """Any process's doubt, or None. Each calls this at most once."""
    if jax.process_count() == 1:
        return own
    try:
        service = _service()
        service.key_value_set(f"{_KEY}{jax.process_index()}", own or _NONE, allow_overwrite=True)
    except (ImportError, AttributeError):
        return "the processes of this program cannot agree on GPU kernels"
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # The first to decide does so for all.
        known = _read(service, "all", 0) or own or _first_doubt(service)
        service.key_value_set(f"{_KEY}all", known)
    decision = _read(service, "all", _WAITING_SECONDS)
    if decision == _NONE and own:
        raise RuntimeError(
            f"Other processes of this program already use jaxcon's GPU kernels, but here {own}. "
            "Set JAXCON_BACKEND=xla for all of them."
        )
    return None if decision == _NONE else decision or "the other processes did not answer"


def _read(service: Any, name: Any, seconds: float) -> str | None:
    try:
        return service.blocking_key_value_get(f"{_KEY}{name}", max(int(1000 * seconds), 100))
    except jax.errors.JaxRuntimeError:
        return None


def _first_doubt(service: Any) -> str:
    deadline = time.monotonic() + _WAITING_SECONDS
    for process in range(jax.process_count()):
        if (said := _read(service, process, deadline - time.monotonic())) not in (None, _NONE):
            return f"in process {process} {said}"
    return _NONE
