"""Functions of doubles that a kernel calls: the C library's, and SciPy's special functions."""

import ctypes
import ctypes.util
import sys
from collections.abc import Iterator
from functools import cache
from typing import Any

_FROM_C = (
    *("exp", "expm1", "log", "log1p", "pow", "cbrt", "nextafter", "sin", "cos", "tan", "atan2"),
    *("asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc"),
)
# Each with its number of arguments.
_FROM_SCIPY = {"gammaln": 1, "psi": 1, "erfinv": 1, "i0e": 1, "i1e": 1, "gammainc": 2}
_FROM_SCIPY |= {"gammaincc": 2, "betainc": 3}


def symbol(name: str) -> str:
    return f"jaxcon.{name}"


def _python_function(name: str, result: Any, *args: Any) -> Any:
    return ctypes.PYFUNCTYPE(result, *args)((name, ctypes.pythonapi))


def _scipy_address(name: str, arity: int) -> int:
    """Cython exports each overload in a capsule whose name is its C signature."""
    from scipy.special import cython_special  # It is slow to import, and seldom needed.

    name_of = _python_function("PyCapsule_GetName", ctypes.c_char_p, ctypes.py_object)
    pointer_of = _python_function(
        "PyCapsule_GetPointer", ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p
    )
    wanted = f"double ({'double, ' * arity}int".encode()
    for key, capsule in cython_special.__pyx_capi__.items():
        exported = key.removeprefix("__pyx_fuse_").lstrip("0123456789_")
        if exported == name and name_of(capsule).startswith(wanted):
            return pointer_of(capsule, name_of(capsule))
    raise LookupError(f"SciPy does not export {name}.")


@cache
def _c_library() -> ctypes.CDLL:
    loaded = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    return loaded if hasattr(loaded, "cbrt") else ctypes.CDLL(ctypes.util.find_library("m"))


def _address(library: ctypes.CDLL, name: str) -> int:
    return ctypes.cast(getattr(library, name), ctypes.c_void_p).value or 0


def addresses() -> Iterator[tuple[str, int]]:
    """Of the system's functions."""
    for name in _FROM_C:
        yield symbol(name), _address(_c_library(), name)
    if sys.platform == "win32":
        for name in ("yield", "advise"):  # Only Linux is advised, but the name must be known.
            yield symbol(name), _address(ctypes.CDLL("kernel32"), "SwitchToThread")
        yield "__chkstk", _address(ctypes.CDLL("ntdll"), "__chkstk")  # It touches a large frame.
    else:
        yield symbol("yield"), _address(ctypes.CDLL(None), "sched_yield")
        yield symbol("advise"), _address(ctypes.CDLL(None), "madvise")


def special_addresses(code: bytes) -> Iterator[tuple[str, int]]:
    """Of those of SciPy's that this object file names.

    They take a last argument that they ignore, and so it need not be passed.
    """
    for name, arity in _FROM_SCIPY.items():
        if symbol(name).encode() in code:
            yield symbol(name), _scipy_address(name, arity)
