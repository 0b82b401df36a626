"""Which way a solve is compiled: to a native kernel, or by XLA."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from jaxcon.batching import trust
from jaxcon.native.device_costs import better_left_to_xla_on_device, missing_device_rule
from jaxcon.native.effort import is_from_python
from jaxcon.native.planning import (
    FEWEST_PROBLEMS,
    better_left_to_xla,
    missing_rule,
    products_in_light_step,
)
from jaxcon.native.runtime import runtime
from jaxcon.staging.context import backend_choice
from jaxcon.staging.task import Task

_CHOICES = ("auto", "native", "xla")
# A single problem goes to XLA if one operation has more multiplications than this. The limit is
# higher for a call outside `jit`, which is seldom repeated enough to repay XLA's slow compile.
_LONE_PRODUCTS, _LONE_PRODUCTS_FROM_PYTHON = 200_000, 2_000_000
_warned: set[str] = set()


class Route(NamedTuple):
    """How one solve is compiled, as reported by :func:`~jaxcon.routes`.

    Attributes:
        name: `"native"` for a kernel that jaxcon compiles with LLVM, or `"xla"` for plain JAX.
        reason: Why that route is taken, in words. For a solve it also names the method.

    Examples:
        >>> import jaxcon as jc
        >>> with jc.backend("xla"):
        ...     (route,) = jc.routes(lambda: jc.minimize(lambda x: x**2, 1.0))
        >>> route.name
        'xla'
        >>> print(route.reason)
        that backend was chosen; ...
    """

    name: str
    reason: str


def _checked(choice: str, source: str) -> str:
    if choice not in _CHOICES:
        raise ValueError(f"{source} is {choice!r}. Use one of {_CHOICES}.")
    return choice


@contextmanager
def backend(name: str) -> Iterator[None]:
    """Choose how the solves that are traced inside a `with` block are compiled.

    The environment variable `JAXCON_BACKEND` sets the default, which is otherwise `"auto"`. Use
    :func:`~jaxcon.routes` to see which route a solve takes.

    Args:
        name: The backend.

            - `"auto"` compiles a native kernel on a CPU or a CUDA device, where that is possible
              and expected to be faster. Otherwise it uses XLA.
            - `"native"` asks for a native kernel. A solve with an operation that no kernel can
              run then raises NotImplementedError, which names the operation.
            - `"xla"` always uses XLA.

    Raises:
        ValueError: If `name` is none of these.

    Examples:
        >>> import jaxcon as jc
        >>> def solve():
        ...     return jc.minimize(lambda x: (x - 1) ** 2, 0.0)
        >>> with jc.backend("xla"):
        ...     print(jc.routes(solve)[0].name)
        xla
    """
    with backend_choice(_checked(name, "The backend")):
        yield


def fall_back(error: Exception, choice: str) -> Route:
    """The XLA route, after native code failed to build or load."""
    cause = f"{type(error).__name__}: {error}"
    reason = f"llvmlite is missing, or native code cannot be built or loaded ({cause})"
    trust.refuse_to_part(reason)
    return _declined("llvmlite", reason, choice, error)


def _declined(kind: str, reason: str, choice: str, cause: Exception | None = None) -> Route:
    """Fall back to XLA, and warn once for each `kind`. Raise if "native" was asked for."""
    if choice == "native":
        raise RuntimeError(f"The native route was asked for, but {reason}.") from cause
    if kind not in _warned:
        _warned.add(kind)
        warnings.warn(f"jaxcon compiles with XLA, which is slower, since {reason}.", stacklevel=2)
    return Route("xla", reason)


def current_choice() -> str:
    return _checked(backend_choice.value, "JAXCON_BACKEND")


def has_fallen_back() -> bool:
    return bool(_warned)


def choose_route(task: Task, choice: str) -> Route:
    """The route on a CPU. If that is XLA, every other platform uses XLA too."""
    if choice == "xla":
        return Route("xla", "that backend was chosen")
    obstacle = next(filter(None, (link.answer(missing_rule) for link in task.links)), None)
    _refuse_if_asked(obstacle, choice)
    if reason := obstacle or (choice == "auto" and task.links[0].answer(better_left_to_xla)):
        return Route("xla", reason)
    try:
        runtime()
    except Exception as error:
        return fall_back(error, choice)
    return Route("native", "every operation has a native rule")


def lone_route(task: Task, problems: int | None, choice: str) -> Route | None:
    """The XLA route if it suits a batch of very few problems, and otherwise None.

    A kernel vectorizes across problems, so it leaves lanes idle where BLAS would use them all.
    """
    if (
        choice != "auto"
        or not isinstance(problems, int | None)
        or (problems or 1) >= FEWEST_PROBLEMS
    ):
        return None
    most = _LONE_PRODUCTS_FROM_PYTHON if is_from_python.get() else _LONE_PRODUCTS
    if task.links[0].answer(products_in_light_step) <= most:
        return None
    return Route("xla", "it is one problem, whose products XLA's BLAS runs faster")


def choose_cuda_route(task: Task, problems: int, choice: str) -> Route:
    if choice == "xla":
        return Route("xla", "that backend was chosen, or an operation does not suit a kernel")
    if obstacle := missing_device_rule(task):
        _refuse_if_asked(obstacle, choice)
        return Route("xla", obstacle)
    if choice == "auto" and (reason := better_left_to_xla_on_device(task, problems)):
        return Route("xla", reason)
    if not trust.has_gpu():
        if choice == "auto":
            return Route("xla", "there is no GPU here to check the kernel on")
    elif doubt := trust.distrust():
        return _declined("gpu", doubt, choice)
    return Route("native", "every operation has a native rule, and a thread suits a problem")


def _refuse_if_asked(obstacle: str | None, choice: str) -> None:
    if choice == "native" and obstacle:
        raise NotImplementedError(
            f'The native route was asked for, but {obstacle}. Use jc.backend("auto").'
        )
