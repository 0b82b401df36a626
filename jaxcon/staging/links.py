"""One problem's work, with holes for its traced values. It is traced only if it must be.

What is learnt from the trace, such as the types of its results or its kernel, is kept in the cache
under a digest of the recipe. Work that has no such digest is traced at once.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
from jax.extend import source_info_util

from jaxcon.arrays import PyTree, distinct_tracers, is_traced
from jaxcon.caching import store
from jaxcon.staging.code import without_collection
from jaxcon.staging.context import Context
from jaxcon.staging.digest import Digest, Digested, NoDigest, digest_of, portable, restored
from jaxcon.staging.fingerprint import RULE_DEPTH
from jaxcon.staging.recipes import Looping, Recipe
from jaxcon.staging.stages import Stages

T = TypeVar("T")
Work: TypeAlias = Recipe | Looping | Stages

# Enough for the links of the few solves that are being traced, whose equals then share a trace.
recent_traces = store.Recent(16)


@dataclass(frozen=True)
class Hole:
    number: int


class Signature(NamedTuple):
    structure: Any  # of the result
    outputs: tuple[jax.ShapeDtypeStruct, ...]
    has_effects: bool


def _with_holes(tree: PyTree, tracers: Sequence[Any]) -> PyTree:
    holes = {id(tracer): Hole(number) for number, tracer in enumerate(tracers)}
    return jax.tree.map(lambda leaf: holes[id(leaf)] if is_traced(leaf) else leaf, tree)


def _filled(tree: PyTree, values: Sequence[Any] | Mapping[int, Any]) -> PyTree:
    return jax.tree.map(lambda leaf: values[leaf.number] if type(leaf) is Hole else leaf, tree)


def _is_same(earlier: Digest, key: Digest) -> bool:
    return earlier.containers == key.containers and earlier.still_holds()


class Link(Digested):
    """`order` counts the derivatives taken of it so far, or is None if it can have none."""

    def __init__(
        self, work: Work, inputs: Sequence[Any], context: Context, order: int | None = None
    ) -> None:
        self._work, self.inputs, self.context, self.order = work, tuple(inputs), context, order
        self._digests: dict[int, Digest | None] = {}
        self._is_faithful = True

    @staticmethod
    def untraced(work: Work, order: int | None = None) -> tuple["Link", list[Any]]:
        """The link, and the values for its holes."""
        tracers = distinct_tracers(work)
        inputs = list(map(jax.typeof, tracers))
        return Link(_with_holes(work, tracers), inputs, Context.now(), order), tracers

    @staticmethod
    def of(work: Work) -> tuple["Link", list[Any]]:
        link, tracers = Link.untraced(work)
        if link.is_deferred or isinstance(work, Stages):
            return link, tracers
        return Link.untraced(staged(work))

    def digest(self, depth: int) -> Digest | None:
        depth = 0 if isinstance(self._work, Stages) else depth  # Nothing differentiates those.
        if depth not in self._digests:
            leaves, structure = jax.tree.flatten(self._work)
            self._digests[depth] = digest_of((structure, leaves, self.inputs, self.context), depth)
        return self._digests[depth]

    def key(self) -> Digest | None:
        return self.fingerprint(0)

    def fingerprint(self, further: int) -> Digest | None:
        """A digest that holds for so many more derivatives. Each reads one more level of rules."""
        derivatives = 0 if self.order is None else self.order + further
        return self.digest(max(RULE_DEPTH, derivatives + 1))

    @property
    def is_deferred(self) -> bool:
        return not isinstance(self._work, Stages) and self.key() is not None

    @property
    def is_loop(self) -> bool:
        return isinstance(self._work, Looping) or getattr(self._work, "advance", None) is not None

    def work(self, values: Sequence[Any]) -> Any:
        return _filled(self._work, values)

    def stages(self, values: Sequence[Any] | Mapping[int, Any]) -> Stages:
        return _filled(self.outline, values)

    @cached_property
    def outline(self) -> Stages:
        """For reading the code and the types, not for running."""
        if isinstance(self._work, Stages):
            return self._work
        key = self.key()
        assert key is not None
        if (known := recent_traces.get(key.value)) and _is_same(known[0], key):
            return known[1]
        found: list[Stages] = []

        def trace(*values: Any) -> None:
            found.append(_with_holes(staged(self.work(values)), values))

        # One traceback serves all the operations: taking one for each is a tenth of tracing.
        here = source_info_util.user_context(source_info_util.current().traceback)
        with self.context.entered(), without_collection(), here:
            jax.make_jaxpr(trace)(*self.inputs)
            self._is_faithful = Context.now() == self.context
        if self._is_faithful:
            recent_traces.put(key.value, (key, found[0]))
        return found[0]

    @property
    def reads(self) -> list[int]:
        """The holes that the work uses."""
        return sorted({a.number for a in jax.tree.leaves(self.outline) if type(a) is Hole})

    def _name(self, topic: Hashable) -> bytes | None:
        key, own = self.key(), digest_of(topic)
        return key.value + own.value if key and own else None

    def recall(self, topic: Hashable) -> tuple[Any] | None:
        """What `remember` was given for an equal link, in any process."""
        return store.find(name) if (name := self._name(topic)) else None

    def remember(self, topic: Hashable, value: Any) -> None:
        key = self.key()
        if (name := self._name(topic)) and key and self._is_faithful and key.still_holds():
            store.keep(name, value)

    def answer(self, question: Callable[..., T], *args: Hashable) -> T:
        """`question(self.outline, *args)`."""
        if not self.is_deferred:
            return question(self.outline, *args)
        if known := self.recall((question, args)):
            return known[0]
        self.remember((question, args), found := question(self.outline, *args))
        return found

    @cached_property
    def signature(self) -> Signature:
        key = self.key() if self.is_deferred else None
        if key and (known := self.recall("signature")):
            stored, kinds, has_effects = known[0]
            outputs = tuple(jax.ShapeDtypeStruct(*kind) for kind in kinds)
            return Signature(restored(stored, key.containers), outputs, has_effects)
        last = self.outline.last
        has_effects = any(equation.effects for equation in self.outline.equations())
        if key is not None:
            with suppress(NoDigest):
                stored = portable(last.structure, key.containers)
                kinds = [(kind.shape, kind.dtype) for kind in last.outputs]
                self.remember("signature", (stored, kinds, has_effects))
        return Signature(last.structure, last.outputs, has_effects)


def staged(work: Work) -> Stages:
    """Traced now, around the traced values that it holds."""
    if isinstance(work, Stages):
        return work
    if isinstance(work, Recipe):
        return Stages.of(work)
    if work.after:
        link, tracers = Link.of(Looping(work.loop, work.after[:-1]))
        return link.stages(tracers).then(work.after[-1])
    # Each stage follows the recipe for itself, so that no code is left outside the loop.
    return Stages.of(
        lambda: work.loop().begin(),
        lambda state: work.loop().running(state),
        lambda state: work.loop().advance(state),
        lambda state: work.loop().finish(state),
    )
