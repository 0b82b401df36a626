"""Work that is described and not yet traced, so that a cache can know it at a glance."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax

from jaxcon.arrays import PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Recipe:
    """A call that is put off. The function is a module's own, so it closes over nothing."""

    args: tuple[PyTree, ...]
    function: Callable[..., Any] = field(metadata={"static": True})
    options: tuple[tuple[str, Any], ...] = field(metadata={"static": True})

    @staticmethod
    def of(function: Callable[..., Any], /, *args: PyTree, **options: Any) -> "Recipe":
        """The arguments are pytrees of arrays, and the options are static."""
        return Recipe(args, function, tuple(options.items()))

    def __call__(self, *more: PyTree) -> Any:
        return self.function(*self.args, *more, **dict(self.options))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Looping:
    """The `Loop` that a recipe gives, with each of `after` applied to its result."""

    loop: Recipe
    after: tuple[Recipe, ...] = ()

    def then(self, recipe: Recipe) -> "Looping":
        return Looping(self.loop, (*self.after, recipe))
