"""Constraints in your own training loop.

:class:`~jaxcon.interop.optax.ConstrainedOptimizer` handles constraints and a domain. For a domain
alone, you can instead train `unconstrain(params, domain)` with any optimizer, and call `constrain`
inside the loss.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxcon.arrays import PyTree, as_floating, library_settings
from jaxcon.reading.variables import sets_by_leaf
from jaxcon.sets import Set
from jaxcon.training.optimizer import ConstrainedOptimizer, ConstrainedState

__all__ = ["ConstrainedOptimizer", "ConstrainedState", "constrain", "domain_by_path", "unconstrain"]


def _is_floating(leaf: Any) -> bool:
    return isinstance(leaf, float) or (
        hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    )


def _map_sets(function: Callable[[Set, Any], Any], tree: PyTree, domain: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(sets_by_leaf(domain, tree, "domain", "the parameters"), leaves, strict=True)
    return structure.unflatten(
        function(region, leaf) if region and (_is_floating(leaf) or type(leaf) is int) else leaf
        for region, leaf in pairs
    )


def constrain(unconstrained: PyTree, domain: PyTree) -> PyTree:
    """Map unconstrained coordinates to parameters that lie in their domain.

    It applies each set's differentiable `forward` map to its leaves. Call it inside the loss, so
    that any optimizer can train the coordinates.

    Args:
        unconstrained: A pytree of coordinates, as from :func:`~jaxcon.interop.optax.unconstrain`.
        domain: A set, or a pytree of sets that is a prefix of `unconstrained`, with None for a
            free leaf.

    Returns:
        A pytree of the same structure. Leaves without a set are passed through.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> from jaxcon.interop.optax import constrain
        >>> domain = {"rate": jc.HalfLine(lower=0, via="exp"), "shift": None}
        >>> params = constrain({"rate": jnp.array(1.0), "shift": -3.0}, domain)
        >>> print(f"{params['rate']:.3f} {params['shift']}")
        2.718 -3.0
    """
    return _map_sets(lambda region, leaf: region.forward(leaf), unconstrained, domain)


def unconstrain(params: PyTree, domain: PyTree, *, margin: float = 1e-3) -> PyTree:
    """Map parameters in a domain to unconstrained coordinates.

    This is the inverse of :func:`~jaxcon.interop.optax.constrain`.

    Args:
        params: Any pytree. Leaves without a set are passed through.
        domain: A set, or a pytree of sets that is a prefix of `params`, with None for a free leaf.
        margin: A value outside its set or on the boundary, where no gradient would move it, is
            first moved inside by about this fraction of the set's size.

    Returns:
        A pytree of the same structure, whose leaves may have other shapes. For example, a point of
        a simplex has one coordinate fewer than it has entries.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> from jaxcon.interop.optax import constrain, unconstrain
        >>> free = unconstrain(jnp.array([0.2, 0.3, 0.5]), jc.Simplex())
        >>> free.shape
        (2,)
        >>> [f"{share:.2f}" for share in constrain(free, jc.Simplex())]
        ['0.20', '0.30', '0.50']
    """

    @library_settings()
    def inverse(region: Set, leaf: Any) -> Any:
        x = as_floating(leaf)
        region._check(x.shape, as_domain=True)
        region = region.astype(x.dtype)._prepared()
        return region.inverse(region.move_inside(x, margin))

    return _map_sets(inverse, params, domain)


def domain_by_path(params: PyTree, sets: dict[str, Set]) -> PyTree:
    """Build a domain for a large model by naming the few leaves that need a set.

    Args:
        params: A pytree, such as an Equinox module or a Flax NNX state.
        sets: A dict from dotted paths, such as `"layers.0.weight"`, to sets. A path covers every
            leaf below it. If several paths cover a leaf, the longest one applies.

    Returns:
        A pytree like `params`, with a set or None in place of each leaf.

    Raises:
        ValueError: If a path matches no leaf. The message lists the paths that exist.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxcon as jc
        >>> from jaxcon.interop.optax import domain_by_path
        >>> params = {"layers": [{"weight": jnp.ones(3), "bias": jnp.zeros(3)}]}
        >>> layer = domain_by_path(params, {"layers.0.weight": jc.Simplex()})["layers"][0]
        >>> print(type(layer["weight"]).__name__, layer["bias"])
        Simplex None
    """
    leaves, structure = jax.tree.flatten_with_path(params)
    paths = [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in leaves]
    matches = [[key for key in sets if f"{path}.".startswith(f"{key}.")] for path in paths]
    unused = sets.keys() - {key for keys in matches for key in keys}
    if unused:
        raise ValueError(
            f"sets names {sorted(unused)}, which match no leaf. The paths are {paths}."
        )
    return structure.unflatten(sets[max(keys, key=len)] if keys else None for keys in matches)
