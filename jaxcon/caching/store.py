"""Values that are slow to make, kept under a digest of all that they depend on."""

import contextlib
import hashlib
import pickle
import sys
import threading
from collections import OrderedDict
from collections.abc import Hashable
from importlib import import_module
from pathlib import Path
from typing import Any

from jax.extend.backend import register_backend_cache

from jaxcon.caching import disk

_LIBRARIES = ("jax", "jaxlib.version", "numpy", "scipy", "llvmlite")
# A few entries for each kernel, which take up to these many bytes in all.
_KEPT_ENTRIES, _KEPT_BYTES = 1_024, 2**26


class Recent:
    """The values that were used last, up to a total weight."""

    def __init__(self, limit: float) -> None:
        self._limit, self._lock = limit, threading.Lock()
        self._items: OrderedDict[Hashable, tuple[Any, float]] = OrderedDict()
        register_backend_cache(self, "jaxcon's recent values")  # for `jax.clear_caches`

    def get(self, key: Hashable) -> Any:
        with self._lock:
            if key not in self._items:
                return None
            self._items.move_to_end(key)
            return self._items[key][0]

    def put(self, key: Hashable, value: Any, weight: float = 1) -> None:
        with self._lock:
            self._items[key] = value, weight
            total = sum(own for _, own in self._items.values())
            while total > self._limit:
                total -= self._items.popitem(last=False)[1][1]

    def cache_clear(self) -> None:
        with self._lock:
            self._items.clear()


def _version(name: str) -> str | None:
    try:
        return import_module(name).__version__
    except (ImportError, AttributeError):
        return None


def _software() -> bytes | None:
    """A digest of the code that makes the entries, or None if jaxcon's own cannot be read."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    digest.update(repr((sys.version, *map(_version, _LIBRARIES))).encode())
    try:
        sources = sorted(path for kind in ("py", "ll") for path in root.rglob(f"*.{kind}"))
        for path in sources:
            digest.update(path.relative_to(root).as_posix().encode() + b"\0" + path.read_bytes())
    except OSError:
        return None
    return digest.digest() if Path(__file__) in sources else None


# It is taken on import, since the files may be upgraded while this process runs their old code.
SOFTWARE = _software()
in_memory = Recent(_KEPT_BYTES)


def find(key: bytes) -> tuple[Any] | None:
    """The value, in a tuple since it may be None."""
    contents = in_memory.get(key)
    if contents is None and SOFTWARE and (contents := disk.read(_on_disk(key))):
        _keep_in_memory(key, contents)
    with contextlib.suppress(Exception):
        return (pickle.loads(contents),) if contents else None
    return None


def keep(key: bytes, value: Any) -> None:
    try:
        contents = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    except Exception:
        return
    _keep_in_memory(key, contents)
    if SOFTWARE:
        disk.write(_on_disk(key), contents)


def _keep_in_memory(key: bytes, contents: bytes) -> None:
    if len(contents) < _KEPT_BYTES:
        in_memory.put(key, contents, max(len(contents), _KEPT_BYTES / _KEPT_ENTRIES))


def _on_disk(key: bytes) -> bytes:
    return hashlib.sha256((SOFTWARE or b"") + key).digest()
