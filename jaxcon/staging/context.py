"""The settings that tracing depends on, so that it can be keyed, and put off until later."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, NamedTuple

import jax

# As part of JAX's own context, the choice is also part of the key of every `jit` cache.
backend_choice = jax.make_user_context(os.environ.get("JAXCON_BACKEND") or "auto")
# Options that change what JAX keeps, checks or reports, and never what a program computes.
_INERT = re.compile(r"cache|_log|dump|traceback|pprint|_guard|leaks|default_device|debug_(nan|inf)")


@cache
def _may_matter(names: tuple[str, ...]) -> list[str]:
    return sorted(name for name in names if not _INERT.search(name))


class Context(NamedTuple):
    options: tuple[tuple[str, Any], ...]  # JAX's
    backend: str
    mesh: Any

    @staticmethod
    def now() -> "Context":
        options = jax.config.values
        return Context(
            tuple((name, options[name]) for name in _may_matter(tuple(options))),
            backend_choice.value,
            jax.sharding.get_abstract_mesh(),
        )

    @contextmanager
    def entered(self) -> Iterator[None]:
        """With every setting that a `with` block can have changed."""
        now = jax.config.values
        with ExitStack() as stack:
            for name, value in self.options:
                option = now[name] != value and getattr(jax, name.removeprefix("jax_"), None)
                if getattr(option, "name", None) == name:
                    stack.enter_context(option(value))  # type: ignore[operator, misc]
            stack.enter_context(backend_choice(self.backend))
            if jax.sharding.get_abstract_mesh() != self.mesh:
                stack.enter_context(jax.sharding.use_abstract_mesh(self.mesh))
            yield
