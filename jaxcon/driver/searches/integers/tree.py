"""The tree of branch and bound (Dakin, 1965), which knows nothing of how a node is solved.

A node is a box of the integer variables, and its relaxation lets them take any value there. The
search dives toward the nearer whole number, and sets the other child aside. When a dive ends it
takes the open node of least bound, or the newest if the store is half full, which bounds its
memory. Only a leaf, where every integer is fixed, gives an answer. A trial is a leaf that is solved
out of turn: the start, and the rounded point of the root or of a relaxation that is nearly whole.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import Flag, Matrix, PyTree, Scalar, Vector, choose, sqrt_eps, tiny
from jaxcon.status import RUNNING, Status, first_status

# After so many nodes in a row with no verdict, the relaxations are of no use.
_MOST_FAILURES = 100


class Node(NamedTuple):
    lower: Vector
    upper: Vector
    bound: Scalar  # no point in it is lower; infinite for an empty place in the store
    start: PyTree  # from its parent's relaxation
    variable: Array  # that was branched on, or -1
    shift: Scalar  # from the parent's value of that, into this box
    parent: Scalar  # the objective of the parent's relaxation

    @property
    def is_leaf(self) -> Flag:
        return jnp.all(self.lower == self.upper)


class Relaxation(NamedTuple):
    """What the solve of one node found."""

    status: Array
    values: Vector  # of the integer variables
    fun: Scalar
    bound: Scalar
    resolution: Scalar  # of `fun`
    start: PyTree  # for its children
    slopes: Vector | None = None  # each is sure to raise `bound` away from its variable's bound


class _PseudoCosts(NamedTuple):
    """What a unit step down, and one up, has cost each variable (Bénichou et al., 1971)."""

    totals: Matrix
    counts: Matrix

    def after(self, node: Node, fun: Scalar, counts: Flag) -> "_PseudoCosts":
        cost = jnp.maximum(fun - node.parent, 0) / jnp.abs(node.shift)
        is_own = np.arange(node.lower.size, dtype=np.int32) == node.variable
        is_own &= counts & jnp.isfinite(cost)
        is_own = is_own & jnp.stack([node.shift < 0, node.shift > 0])[:, None]
        return _PseudoCosts(self.totals + jnp.where(is_own, cost, 0), self.counts + is_own)

    def scores(self, fractions: Vector) -> Vector:
        """The product of the two children's expected rises (Achterberg, 2007)."""
        mean = self.totals.sum() / jnp.maximum(self.counts.sum(), 1) + tiny(fractions)
        costs = jnp.where(self.counts > 0, self.totals / (self.counts * mean), 1)
        down, up = jnp.maximum(costs, sqrt_eps(costs))
        return down * fractions * up * (1 - fractions)


class Tree(NamedTuple):
    current: Node
    trial: Vector
    has_trial: Flag  # which comes before `current`
    store: Node  # each part has a first axis of places
    ages: Array  # the count at which each place was filled
    count: Array  # of the nodes solved
    best: Scalar  # the incumbent's objective
    cutoff: Scalar  # a node must have a lower bound than this
    lost: Scalar  # the least bound among the nodes that could be neither solved nor kept
    fallen: Scalar  # the objective of an unbounded relaxation, during its trial
    failures: Array
    costs: _PseudoCosts
    status: Array

    @staticmethod
    def of(lower: Vector, upper: Vector, values: Vector, start: PyTree, places: int) -> "Tree":
        infinite, zero = jnp.full((), jnp.inf, lower.dtype), jnp.int32(0)
        root = Node(lower, upper, -infinite, start, jnp.int32(-1), infinite, infinite)
        store = jax.tree.map(lambda leaf: jnp.zeros((places, *leaf.shape), leaf.dtype), root)
        store = store._replace(bound=store.bound + infinite)
        none = jnp.zeros((2, lower.size), lower.dtype)
        trial = jnp.clip(jnp.round(values), lower, upper), ~root.is_leaf
        ages, levels = jnp.zeros(places, jnp.int32), [infinite] * 4
        costs = _PseudoCosts(none, none)
        return Tree(root, *trial, store, ages, zero, *levels, zero, costs, jnp.int32(RUNNING))

    @property
    def node(self) -> Node:
        """The one to solve now."""
        leaf = self.current._replace(lower=self.trial, upper=self.trial)
        return choose(self.has_trial, leaf, self.current)

    @property
    def is_at_root(self) -> Flag:
        return (self.current.variable < 0) & ~self.has_trial

    def is_improved_by(self, found: Relaxation) -> Flag:
        is_better = (found.status == int(Status.CONVERGED)) & (found.fun < self.best)
        return self.node.is_leaf & (is_better | (found.status == int(Status.UNBOUNDED)))

    def after(self, found: Relaxation, tol: Scalar, most_nodes: int) -> "Tree":
        node, improves = self.node, self.is_improved_by(found)
        solved, infeasible, unbounded = (
            found.status == int(status)
            for status in (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED)
        )
        cutoff = jnp.where(improves, found.fun - found.resolution, self.cutoff)
        bound = jnp.where(solved, found.bound, jnp.where(unbounded, -jnp.inf, node.bound))
        failed = ~(solved | infeasible)
        counted = self._replace(
            count=self.count + 1,
            best=jnp.where(improves, found.fun, self.best),
            cutoff=cutoff,
            failures=jnp.where(failed, self.failures + 1, 0),
            costs=self.costs.after(node, found.fun, solved & ~self.has_trial),
            fallen=jnp.where(unbounded, found.fun, jnp.inf),
        )
        is_open = ~self.has_trial & ~infeasible & (bound < cutoff) & (failed | ~node.is_leaf)
        parent = _tightened(node._replace(bound=bound), found, solved, cutoff)
        values = jnp.clip(jnp.nan_to_num(found.values), parent.lower, parent.upper)
        near, far, is_whole = _children(parent, values, counted.costs, jnp.sqrt(tol))
        # A box that has been tightened to one point is its own only child.
        divides = is_open & ~node.is_leaf & (parent.is_leaf | _are_apart(near, far))
        counted = counted._replace(
            lost=jnp.fmin(self.lost, jnp.where(is_open & ~divides, bound, np.inf))
        )
        following = choose(self.has_trial, self.current, choose(parent.is_leaf, parent, near))
        goes_on = divides | (self.has_trial & (self.current.bound < cutoff))
        tree, has_more = counted._stored(far, divides & ~parent.is_leaf)._taking(following, goes_on)
        # The fall is the problem's own only if a whole point follows the relaxation down.
        falls = improves & (unbounded | ((self.fallen < 0) & (found.fun <= self.fallen / 2)))
        is_proved = ~has_more & (tree.lost >= cutoff)
        status = first_status(
            (falls, Status.UNBOUNDED),
            (is_proved & (tree.best < jnp.inf), Status.CONVERGED),
            (is_proved, Status.INFEASIBLE),
            (~has_more | (tree.failures >= _MOST_FAILURES), Status.STALLED),
            (tree.count >= most_nodes, Status.MAX_STEPS),
        )
        has_trial = divides & (is_whole | unbounded | self.is_at_root) & ~following.is_leaf
        return tree._replace(trial=jnp.round(values), has_trial=has_trial, status=status)

    def _stored(self, node: Node, wanted: Flag) -> "Tree":
        """In the place of the worst bound, whose node is lost if it was still open."""
        place = jnp.argmax(self.store.bound).astype(jnp.int32)
        worst = self.store.bound[place]

        def written(whole: Array, one: Any) -> Array:
            row = jnp.where(wanted, one, lax.dynamic_index_in_dim(whole, place, keepdims=False))
            return lax.dynamic_update_index_in_dim(whole, row, place, 0)

        store, ages = jax.tree.map(written, (self.store, self.ages), (node, self.count))
        return self._replace(
            store=store, ages=ages, lost=jnp.fmin(self.lost, jnp.where(wanted, worst, jnp.inf))
        )

    def _taking(self, following: Node, goes_on: Flag) -> tuple["Tree", Flag]:
        """With that node, or else one from the store. Also whether there was any."""
        bounds = self.store.bound
        is_open = bounds < self.cutoff
        newest = jnp.argmax(jnp.where(is_open, self.ages, -1))
        place = jnp.where(2 * is_open.sum() < bounds.size, jnp.argmin(bounds), newest)
        place = place.astype(jnp.int32)
        taken = jax.tree.map(
            lambda a: lax.dynamic_index_in_dim(a, place, keepdims=False), self.store
        )
        leaves = (np.arange(bounds.size, dtype=np.int32) == place) & ~goes_on
        store = self.store._replace(bound=jnp.where(leaves, jnp.inf, bounds))
        tree = self._replace(current=choose(goes_on, following, taken), store=store)
        return tree, goes_on | is_open.any()


def _tightened(node: Node, found: Relaxation, solved: Flag, cutoff: Scalar) -> Node:
    """As a parent, and without the values that its slopes alone would take past the cutoff."""
    node = node._replace(
        start=choose(solved, found.start, node.start), parent=jnp.where(solved, found.fun, jnp.nan)
    )
    if found.slopes is None:
        return node
    slopes = jnp.where(solved, found.slopes, 0)
    room = jnp.floor((cutoff - found.bound) / jnp.abs(slopes))
    return node._replace(
        lower=jnp.where(slopes < 0, jnp.fmax(node.lower, node.upper - room), node.lower),
        upper=jnp.where(slopes > 0, jnp.fmin(node.upper, node.lower + room), node.upper),
    )


def _children(
    parent: Node, values: Vector, costs: _PseudoCosts, nearly: Scalar
) -> tuple[Node, Node, Flag]:
    """The one that is nearer the values, the other, and whether the values are nearly whole."""
    below = jnp.minimum(jnp.floor(values), parent.upper - 1)
    fractions, distances = values - below, jnp.abs(values - jnp.round(values))
    is_whole = distances <= nearly
    scores = jnp.where(is_whole, distances - 1, costs.scores(fractions))
    variable = jnp.argmax(jnp.where(parent.lower < parent.upper, scores, -2)).astype(jnp.int32)
    is_own, fraction = np.arange(values.size, dtype=np.int32) == variable, fractions[variable]
    parent = parent._replace(
        variable=variable, parent=jnp.where(is_whole.all(), jnp.nan, parent.parent)
    )
    down = parent._replace(upper=jnp.where(is_own, below, parent.upper), shift=-fraction)
    up = parent._replace(lower=jnp.where(is_own, below + 1, parent.lower), shift=1 - fraction)
    return choose(fraction < 0.5, down, up), choose(fraction < 0.5, up, down), is_whole.all()


def _are_apart(a: Node, b: Node) -> Flag:
    """They are not, where the dtype no longer holds every whole number."""
    return jnp.any(jnp.maximum(a.lower, b.lower) > jnp.minimum(a.upper, b.upper))
