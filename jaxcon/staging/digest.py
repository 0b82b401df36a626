"""A digest of a value that is the same in every process, and differs wherever the value does.

It is built only from what is known to be whole: numbers, arrays, traced code, and the classes and
functions of JAX and jaxcon, whose versions the cache adds. Anything else has no digest.
"""

import dataclasses
import enum
import hashlib
import inspect
import sys
from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jax.tree_util import PyTreeDef

from jaxcon.staging.code import Code
from jaxcon.staging.fingerprint import RULE_DEPTH, Identity, Snapshot

_VERSIONED = {"builtins", "jax", "jaxcon", "jaxlib", "ml_dtypes", "numpy"}
_PLAIN = (type(None), bool, int, float, complex, str, range)
# Their `repr` says all that tracing can learn from them.
_PRINTED = (np.dtype, AbstractMesh, Mesh, NamedSharding, PartitionSpec)

_own_primitives: set[Primitive] = set()


class NoDigest(Exception):
    """The value may behave in ways that cannot be seen."""


def _package(value: Any) -> str:
    return (getattr(value, "__module__", None) or "").partition(".")[0]


def _is_versioned(value: Any) -> bool:
    """Whether it is the very thing that a module of a known version defines under its name."""
    if _package(value) not in _VERSIONED:
        return False
    found: Any = sys.modules.get(value.__module__)
    for name in getattr(value, "__qualname__", "?").split("."):
        found = getattr(found, name, None)
    return found is value or value is type(None)


def _is_all_python(kind: type) -> bool:
    """A base that is written in C, as that of `Partial` is, has state that no attribute lists."""
    return not any(inspect.isbuiltin(vars(base).get("__new__")) for base in kind.__mro__[:-1])


def _is_stock_rule(rule: Any) -> bool:
    if isinstance(rule, partial):
        return _is_stock_rule((rule.func, *rule.args, *rule.keywords.values()))
    if isinstance(rule, tuple | list):
        return all(map(_is_stock_rule, rule))
    return not callable(rule) or _package(rule) in {*_VERSIONED, "_operator"}


def _primitive_name(primitive: Primitive) -> str:
    """Another library's primitive has rules that may change under the same name."""
    if primitive not in _own_primitives:
        for name, module in list(sys.modules.items()):
            if name.partition(".")[0] in ("jax", "jaxcon"):
                members = list(getattr(module, "__dict__", {}).values())
                _own_primitives.update(m for m in members if issubclass(type(m), Primitive))
    if primitive not in _own_primitives or not _is_stock_rule(ad.primitive_jvps.get(primitive)):
        raise NoDigest(f"the primitive {primitive.name}")
    return primitive.name


def _hashed(data: Any) -> bytes:
    return hashlib.sha256(data).digest()


def _contents(array: np.ndarray) -> bytes:
    return _hashed(np.ascontiguousarray(array).reshape(-1).view(np.uint8))


@dataclasses.dataclass(frozen=True)
class Digest:
    value: bytes
    # The user's own kinds of pytree only arrange leaves. So they are told apart, but not read.
    containers: list[Any] = dataclasses.field(compare=False)
    arrays: list[tuple[np.ndarray, bytes]] = dataclasses.field(compare=False)

    def still_holds(self) -> bool:
        """Whether none of NumPy's arrays has been changed in place since it was read."""
        return all(_contents(array) == then for array, then in self.arrays)


class Digested(ABC):
    """A value that keeps its own digests."""

    @abstractmethod
    def digest(self, depth: int) -> Digest | None: ...


def digest_of(value: Any, depth: int = RULE_DEPTH) -> Digest | None:
    """`depth` is how many levels of custom derivative rules count."""
    reader = _Reader(depth)
    try:
        spelt = reader.spelt(value)
    except (NoDigest, RecursionError):
        return None
    return Digest(_hashed(repr(spelt).encode()), reader.containers, list(reader.arrays.values()))


class _Reader:
    def __init__(self, depth: int) -> None:
        self.depth = depth
        self.containers: list[Any] = []
        self.arrays: dict[int, tuple[np.ndarray, bytes]] = {}
        self._known: dict[int, tuple[Any, Any]] = {}

    def spelt(self, value: Any) -> Any:
        """As nested lists of strings, numbers and bytes."""
        if type(value) in _PLAIN:
            return value
        if id(value) not in self._known:
            self._known[id(value)] = value, self._spelt_afresh(value)
        return self._known[id(value)][1]

    def _spelt_afresh(self, value: Any) -> Any:
        kind = type(value)
        if kind in (tuple, list):
            return _hashed(repr([kind.__name__, *map(self.spelt, value)]).encode())
        if kind is bytes:
            return ["bytes", _hashed(value)]
        if kind is Snapshot:
            if value.source is not None:
                self.arrays[id(value.source)] = value.source, _hashed(value.data)
            return ["snapshot", str(value.dtype), value.shape, _hashed(value.data)]
        if kind is Digest:
            return self._part(value)
        if isinstance(value, Digested):
            return self._part(value.digest(self.depth))
        if kind is Identity:
            if not isinstance(value.value, Primitive):
                raise NoDigest(type(value.value).__name__)
            return ["primitive", _primitive_name(value.value)]
        if isinstance(value, jax.core.ShapedArray | jax.ShapeDtypeStruct):
            if not all(isinstance(size, int) for size in value.shape):
                raise NoDigest("a symbolic shape")
            return ["type", value.shape, str(value.dtype), value.weak_type, repr(value)]
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._array(value)
        if kind is Code:
            return self._code(value)
        if kind is PyTreeDef:
            return ["tree", self._node(value.node_data()), *map(self.spelt, value.children())]
        if isinstance(value, _PRINTED):
            return [kind.__name__, repr(value)]
        if callable(value) and _is_versioned(value):
            return ["named", value.__module__, value.__qualname__]
        return self._instance(value)

    def _instance(self, value: Any) -> Any:
        kind = type(value)
        if not _is_versioned(kind):
            raise NoDigest(kind.__name__)
        name = [kind.__module__, kind.__qualname__]
        if isinstance(value, enum.Enum):
            return [*name, value.name]
        if isinstance(value, bool | int | float | complex):  # JAX's literals have dtypes.
            return [*name, repr(value), str(getattr(value, "dtype", None))]
        if isinstance(value, tuple):
            return [*name, self.spelt(tuple(value))]
        if isinstance(value, set | frozenset):
            return [*name, sorted(repr(self.spelt(item)) for item in value)]
        if kind is dict:
            return [*name, self.spelt(list(value.items()))]
        if dataclasses.is_dataclass(value):
            fields = [field.name for field in dataclasses.fields(value) if field.compare]
        elif _package(kind) in ("jax", "jaxcon") and _is_all_python(kind):
            slots = (slot for base in kind.__mro__ for slot in getattr(base, "__slots__", ()))
            fields = sorted({*slots, *getattr(value, "__dict__", ())} - {"__weakref__", "__dict__"})
        else:
            raise NoDigest(kind.__name__)
        return [*name, self.spelt([(field, getattr(value, field, None)) for field in fields])]

    def _array(self, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer) or not getattr(value, "is_fully_addressable", True):
            raise NoDigest("an array that is not at hand")
        kind = [str(value.dtype), value.shape, getattr(value, "weak_type", False)]
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                value = jax.random.key_data(value)
        array = np.asarray(value)
        if array.dtype.hasobject:
            raise NoDigest("an array of objects")
        contents = _contents(array)
        if isinstance(value, np.ndarray):
            self.arrays[id(value)] = value, contents
        return ["array", *kind, contents]

    def _code(self, code: Code) -> Any:
        if (note := (Digest, self.depth)) not in code.notes:
            code.notes[note] = digest_of(code.key(self.depth), self.depth)
        return self._part(code.notes[note])

    def _part(self, digest: Digest | None) -> Any:
        if digest is None:
            raise NoDigest("traced code")
        self.arrays.update((id(pair[0]), pair) for pair in digest.arrays)
        return ["digest", digest.value]

    def _node(self, data: Any) -> Any:
        if data is None or not _is_container(data):
            return self.spelt(data)
        if any(_package(base) == "jaxcon" for base in data[0].__mro__):
            raise NoDigest(f"the subclass {data[0].__name__}, whose methods may read anything")
        try:
            if data not in self.containers:
                self.containers.append(data)
        except Exception as error:
            raise NoDigest("a container that cannot be compared") from error
        return ["container", data[0].__qualname__, self.containers.index(data)]


def _is_container(data: Any) -> bool:
    kind, static = data
    if kind is dict:
        return not all(type(key) in _PLAIN for key in static)
    return kind not in (tuple, list, type(None)) and _package(kind) != "jaxcon"


def portable(structure: Any, containers: list[Any]) -> Any:
    """A pytree's structure, with each of the user's containers as its place among these."""
    data = structure.node_data()
    if data is not None and _is_container(data):
        data = containers.index(data) if data in containers else None, data[0].__qualname__
        if data[0] is None:
            raise NoDigest(f"the new container {data[1]}")
    return data, [portable(child, containers) for child in structure.children()]


def restored(stored: Any, containers: list[Any]) -> Any:
    """Undo `portable`."""
    data, children = stored
    data = containers[data[0]] if data is not None and isinstance(data[0], int) else data
    return PyTreeDef.from_node_data_and_children(
        jax.tree_util.default_registry, data, [restored(child, containers) for child in children]
    )
