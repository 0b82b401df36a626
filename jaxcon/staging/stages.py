"""One problem's work, traced in the stages that let a pool of lanes take problems in turn."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend.core import JaxprEqn

from jaxcon.arrays import PyTree
from jaxcon.staging.code import Traced


class Stages(NamedTuple):
    """`finish(while_loop(running, advance, begin()))`, or with no loop just `begin()`."""

    begin: Traced
    running: Traced | None = None
    advance: Traced | None = None
    finish: Traced | None = None

    @staticmethod
    def of(begin: Callable[[], PyTree], *others: Callable[[PyTree], PyTree]) -> "Stages":
        first = Traced.of(begin)
        return Stages(first, *(Traced.of(stage, first.result) for stage in others))

    @property
    def last(self) -> Traced:
        return self.finish or self.begin

    def equations(self) -> Iterator[JaxprEqn]:
        return (equation for stage in self if stage for equation in stage.code.equations)

    @property
    def has_effects(self) -> bool:
        return any(equation.effects for equation in self.equations())

    def then(self, function: Callable[[PyTree], PyTree]) -> "Stages":
        """With `function` applied to the result, as part of the last stage."""
        if self.advance is None:
            return Stages.of(lambda: function(self.begin()))
        finish = Traced.of(lambda state: function(self.last(state)), self.begin.result)
        return self._replace(finish=finish)

    def __call__(self) -> PyTree:
        if self.running is None or self.advance is None:
            return self.begin()
        return self.last(lax.while_loop(self.running, self.advance, self.begin()))


class Chain(NamedTuple):
    """Ways to the same result. Each is taken only if the last left a `status` that is not zero."""

    links: tuple[Stages, ...]

    @property
    def last(self) -> Traced:
        return self.links[-1].last

    @property
    def status_leaf(self) -> int:
        return self.last.structure.unflatten(range(len(self.last.outputs))).status

    @property
    def has_effects(self) -> bool:
        return any(link.has_effects for link in self.links)

    def then(self, function: Callable[[PyTree], PyTree]) -> "Chain":
        return Chain(tuple(link.then(function) for link in self.links))

    def __call__(self) -> PyTree:
        result = self.links[0]()
        for link in self.links[1:]:
            result = lax.cond(result.status == 0, lambda r: r, lambda _, go=link: go(), result)
        return result


@dataclass(frozen=True, eq=False, repr=False)
class Task:
    """A chain with holes for the traced values that it closed over."""

    chain: Callable[[Sequence[Any]], Chain]
    inputs: tuple[Any, ...]  # the type of each hole, for one problem

    @property
    def outline(self) -> Chain:
        """For reading the code and the types, not for running."""
        return self.chain(self.inputs)

    def results(self, size: Any) -> list[jax.ShapeDtypeStruct]:
        """Their types, for a batch of this size or for None."""
        leading = () if size is None else (size,)
        kinds = self.outline.last.outputs
        return [jax.ShapeDtypeStruct((*leading, *kind.shape), kind.dtype) for kind in kinds]

    def __repr__(self) -> str:
        return f"Task({sum(1 for link in self.outline.links for _ in link.equations())} operations)"
