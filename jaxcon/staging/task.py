"""Ways to the same result. Each is taken only if the last left a `status` that is not zero."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
from jax import lax

from jaxcon.arrays import PyTree, distinct_tracers
from jaxcon.staging.fingerprint import Identity, SelfKeyed
from jaxcon.staging.links import Link, Work
from jaxcon.staging.recipes import Looping, Recipe
from jaxcon.staging.stages import Stages


class Chain(NamedTuple):
    """As a pytree of its values."""

    links: tuple[Looping | Stages, ...]

    @staticmethod
    def of(*works: Looping | Stages) -> "Chain":
        """Whatever cannot be put off is traced here, once."""
        return Chain(tuple(link.work(values) for link, values in map(Link.of, works)))

    def then(self, recipe: Recipe) -> "Chain":
        return Chain(tuple(link.then(recipe) for link in self.links))


class Task(SelfKeyed):
    """As the parameter of an operation, whose operands fill the holes."""

    def __init__(self, links: Sequence[Link], places: Sequence[Sequence[int]]) -> None:
        """`places` says which operand goes in each hole of each link."""
        self.links, self.places = tuple(links), tuple(map(tuple, places))
        kinds = {
            place: kind
            for link, own in zip(links, places, strict=True)
            for place, kind in zip(own, link.inputs, strict=True)
        }
        self.inputs = tuple(kinds[place] for place in range(len(kinds)))  # for one problem
        self.structure, self.outputs, _ = links[0].signature
        self._names = tuple(link.key() if link.is_deferred else link for link in links)

    @staticmethod
    def of(work: Work | Chain) -> tuple["Task", list[Any]]:
        """The task and its operands."""
        found = list(map(Link.of, work.links if isinstance(work, Chain) else [work]))
        operands = distinct_tracers([tracers for _, tracers in found])
        place = {id(tracer): number for number, tracer in enumerate(operands)}
        places = [[place[id(tracer)] for tracer in tracers] for _, tracers in found]
        return Task([link for link, _ in found], places), operands

    @staticmethod
    def alone(link: Link) -> "Task":
        return Task([link], [range(len(link.inputs))])

    @property
    def has_effects(self) -> bool:
        return any(link.signature.has_effects for link in self.links)

    @property
    def status_leaf(self) -> int:
        return self.structure.unflatten(range(len(self.outputs))).status

    def own(self, link: int, operands: Sequence[Any]) -> list[Any]:
        return [operands[place] for place in self.places[link]]

    def stages(self, link: int, operands: Sequence[Any]) -> Stages:
        return self.links[link].stages(self.own(link, operands))

    def __call__(self, operands: Sequence[Any]) -> PyTree:
        """For one problem, in plain JAX."""
        result = self.stages(0, operands)()
        for link in range(1, len(self.links)):
            stages = self.stages(link, operands)
            result = lax.cond(result.status == 0, lambda r: r, lambda _, go=stages: go(), result)
        return result

    def results(self, size: Any) -> list[jax.ShapeDtypeStruct]:
        """Their types, for a batch of this size or for None."""
        leading = () if size is None else (size,)
        return [jax.ShapeDtypeStruct((*leading, *kind.shape), kind.dtype) for kind in self.outputs]

    def fingerprint(self, depth: int) -> Hashable:
        keys = tuple(link.fingerprint(depth) for link in self.links)
        return (keys, self.places) if all(keys) else Identity(self)

    def __hash__(self) -> int:
        return hash(self._names)

    def __eq__(self, other: object) -> bool:
        """So that JAX lowers equal solves in one program only once.

        One that may yet be differentiated depends on deeper rules than its key has read.
        """
        if not isinstance(other, Task) or self.links[0].order is not None:
            return self is other
        return (self._names, self.places) == (other._names, other.places)

    def __repr__(self) -> str:
        return f"Task({len(self.links)} links)"
