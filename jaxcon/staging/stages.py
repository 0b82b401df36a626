"""One problem's work, traced in the stages that let a pool of lanes take problems in turn."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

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
        """With `function` applied to the loop's result, as part of its last stage."""
        finish = Traced.of(lambda state: function(self.last(state)), self.begin.result)
        return self._replace(finish=finish)

    def __call__(self) -> PyTree:
        if self.running is None or self.advance is None:
            return self.begin()
        return self.last(lax.while_loop(self.running, self.advance, self.begin()))


@dataclass(frozen=True, eq=False, repr=False)
class Task:
    """Stages with holes for the traced values that they closed over."""

    stages: Callable[[Sequence[Any]], Stages]
    inputs: tuple[Any, ...]  # the type of each hole, for one problem

    @property
    def outline(self) -> Stages:
        """For reading the code and the types, not for running."""
        return self.stages(self.inputs)

    def __repr__(self) -> str:
        return f"Task({sum(1 for _ in self.outline.equations())} operations)"
