"""One problem's work, traced in the stages that let a pool of lanes take problems in turn."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from jaxcon.arrays import PyTree
from jaxcon.staging.code import Traced


class Loop(NamedTuple):
    """`finish(while_loop(running, advance, begin()))`, before it is traced."""

    begin: Callable[[], PyTree]
    running: Callable[[PyTree], PyTree]
    advance: Callable[[PyTree], PyTree]
    finish: Callable[[PyTree], PyTree]

    @staticmethod
    def of_no_steps(result: Callable[[], PyTree]) -> "Loop":
        return Loop(result, lambda _: jnp.asarray(False), lambda state: state, lambda state: state)

    def __call__(self) -> PyTree:
        # A weak type in the state would have JAX trace the step twice.
        state = jax.tree.map(
            lambda a: lax.convert_element_type(a, jax.typeof(a).dtype), self.begin()
        )
        return self.finish(lax.while_loop(self.running, self.advance, state))


class Stages(NamedTuple):
    """A traced `Loop`, or with no loop just `begin()`."""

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

    def evaluated(self) -> Iterator[JaxprEqn]:
        """With those inside calls, branches and loops."""
        return (equation for stage in self if stage for equation, _ in stage.code.evaluated)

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
