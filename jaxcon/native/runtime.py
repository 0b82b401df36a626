"""The Python side of `handler.ll`: it registers the handler, and loads kernels for it."""

import contextlib
import ctypes
import hashlib
import itertools
import re
import signal
import struct
import sys
import threading
from collections.abc import Callable
from functools import cache
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import jax

from jaxcon.native import machine

TARGET = "jaxcon_kernel_v2"
_SLOTS = 64
_HEADER = struct.Struct("=16s5q")
_Load = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_int64)


class _Slot(ctypes.Structure):
    _fields_ = (
        ("digest", ctypes.c_uint8 * 16),
        ("kernel", ctypes.c_void_p),
        ("users", ctypes.c_int64),
    )


def attribute(
    code: bytes, problems: int, run: int, workers: int, scratch_bytes: int, status_leaf: int | None
) -> bytes:
    """What a program carries. Since the code itself is there, no cache can pair it with another."""
    digest = hashlib.blake2b(code, digest_size=16).digest()
    marks = -1 if status_leaf is None else status_leaf
    return _HEADER.pack(digest, problems, run, workers, scratch_bytes, marks) + code


def _api_version() -> dict[str, str]:
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
    return dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header))


def handler_text() -> str:
    source = Template(resources.files(__package__).joinpath("handler.ll").read_text())
    is_linux = "true" if sys.platform == "linux" else "false"
    return source.substitute(_api_version(), SLOTS=_SLOTS, IS_LINUX=is_linux)


class Runtime:
    def __init__(self) -> None:
        text = handler_text()
        engine = machine.load_object(machine.compile_text(text, machine.host()))
        names = re.findall(r"^(?:define \w+ )?@(\w+)", text, re.MULTILINE)
        self._addresses = {name: engine.get_global_value_address(name) for name in names}
        engine.detach()  # XLA may call the handler until the process ends.
        self._slots = (_Slot * _SLOTS).from_address(self._addresses["slots"])
        self._engines: dict[int, Any] = {}
        self._turns = itertools.cycle(range(_SLOTS))
        self._close = self._function("close_slot", ctypes.c_int32)
        self._open = self._function("open_slot", None)
        self._callback = _Load(self._load_attribute)
        self._pointer("load").value = ctypes.cast(self._callback, ctypes.c_void_p).value
        handler = jax.ffi.pycapsule(self._function("handler", ctypes.c_void_p))
        jax.ffi.register_ffi_target(TARGET, handler, platform="cpu")

    def _pointer(self, name: str) -> ctypes.c_void_p:
        return ctypes.c_void_p.from_address(self._addresses[name])

    def _function(self, name: str, result: Any) -> Callable[..., Any]:
        return ctypes.CFUNCTYPE(result, ctypes.c_void_p)(self._addresses[name])

    def _load_attribute(self, address: int, length: int) -> int:
        try:
            self.load(ctypes.string_at(address, length))
        except Exception:  # The handler reports it.
            return 0
        return 1

    def load(self, attribute: bytes) -> None:
        """Put the kernel in the table, in place of the oldest that is not running."""
        digest = attribute[:16]
        with machine.LOCK:
            if any(bytes(slot.digest) == digest for slot in self._slots):
                return
            engine = machine.load_object(attribute[_HEADER.size :])
            kernel = engine.get_function_address("kernel")
            number = next(k for k in self._turns if self._close(ctypes.byref(self._slots[k])))
            slot = self._slots[number]
            slot.digest[:], slot.kernel = digest, kernel
            self._open(ctypes.byref(slot))
            if number in self._engines:
                self._engines[number].close()
            self._engines[number] = engine

    def watch_for_interrupts(self) -> None:
        """Let Ctrl-C stop kernels too, if it would raise KeyboardInterrupt.

        Python runs its handlers only between bytecodes, so ours goes in front of it. It never goes
        in front of another library's, which may need more arguments, or may call ours in turn.
        """
        if threading.current_thread() is not threading.main_thread():
            return
        current = _handler_of(signal.SIGINT)
        if (
            signal.getsignal(signal.SIGINT) is signal.default_int_handler
            and current == _pythons_handler()
        ):
            self._pointer("previous_handler").value = current
            put = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)
            put(("PyOS_setsig", ctypes.pythonapi))(signal.SIGINT, self._addresses["on_interrupt"])


def _handler_of(number: int) -> int | None:
    get = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    return get(number)


@cache
def _pythons_handler() -> int:
    """Its address, read from a signal that nothing uses, or -1 if there is none."""
    for name in ("SIGURG", "SIGWINCH", "SIGBREAK"):
        if (spare := getattr(signal, name, None)) and not _handler_of(spare):
            signal.signal(spare, lambda *_: None)
            address = _handler_of(spare)
            signal.signal(spare, signal.SIG_DFL)
            return address or -1
    return -1


@cache
def _runtime() -> Runtime:
    return Runtime()


def watch_for_interrupts() -> None:
    """Again, if there are kernels: a notebook resets the signal's handler for every cell."""
    if _runtime.cache_info().currsize:
        _runtime().watch_for_interrupts()


def register_if_possible() -> None:
    """So that a program which was compiled elsewhere finds its handler. A solve reports failure."""
    with contextlib.suppress(Exception):
        runtime()


def runtime() -> Runtime:
    with machine.LOCK:
        return _runtime()
