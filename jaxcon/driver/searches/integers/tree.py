"""The tree of branch and bound (Dakin, 1965), which knows nothing of how a node is solved.

A node is a box of the integer variables, and its relaxation lets them take any value there. The
search dives toward a whole number beside one of those, and sets the other child aside. When a dive
ends it takes the open node of least bound, or the newest if the store is half full, which bounds
its memory. Only a leaf, where every integer is fixed, gives an answer. A trial is a leaf that is
solved out of turn: the start, or a relaxation's point after rounding.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import Flag, Matrix, PyTree, Scalar, Vector, choose, sqrt_eps, tiny
from jaxcon.status import RUNNING, Status, first_status

# After so many leaves in a row with no verdict, the relaxations are of no use.
_MOST_FAILURES = 100
# A dive rounds up from this fraction, since a relaxation understates a binary that switches on a
# real variable, and a choice that is made settles more than one that is ruled out.
_UPWARD = 1 / 3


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

    status: Array  # RUNNING if it is to go on with the same node
    values: Vector  # of the integer variables
    fun: Scalar
    bound: Scalar  # minus infinity if none was found
    resolution: Scalar  # of `fun`
    start: PyTree  # for its children
    is_whole: Any = False  # it is as good an answer as a leaf's
    is_worth_rounding: Any = False  # for an early incumbent, however far from whole it is
    # What each variable is sure to add to `bound`: this slope from its own bound, and this
    # curvature from its value.
    rises: tuple[Vector, Vector] | None = None

    def ends(self, status: Status) -> Flag:
        return self.status == int(status)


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
    nodes: Array  # solved so far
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
        return Tree(
            current=root,
            trial=jnp.clip(jnp.round(values), lower, upper),
            has_trial=jnp.asarray(False),
            store=store,
            ages=jnp.zeros(places, jnp.int32),
            nodes=zero,
            best=infinite,
            cutoff=infinite,
            lost=infinite,
            fallen=infinite,
            failures=zero,
            costs=_PseudoCosts(none, none),
            status=jnp.int32(RUNNING),
        )

    @property
    def node(self) -> Node:
        """The one to solve now."""
        leaf = self.current._replace(lower=self.trial, upper=self.trial)
        return choose(self.has_trial, leaf, self.current)

    @property
    def is_at_root(self) -> Flag:
        return (self.current.variable < 0) & ~self.has_trial

    def is_improved_by(self, found: Relaxation) -> Flag:
        is_better = found.ends(Status.CONVERGED) & (found.fun < self.best)
        return (self.node.is_leaf | found.is_whole) & (is_better | found.ends(Status.UNBOUNDED))

    def after(self, found: Relaxation, tol: Scalar, most_nodes: int) -> "Tree":
        """With the solve of its `node` taken into account."""
        improves, is_unbounded = self.is_improved_by(found), found.ends(Status.UNBOUNDED)
        is_solved = found.ends(Status.CONVERGED)
        is_settled = is_solved | found.ends(Status.INFEASIBLE)
        is_done = found.status != RUNNING
        tree, has_more = self._replace(
            nodes=self.nodes + is_done,
            best=jnp.where(improves, found.fun, self.best),
            cutoff=jnp.where(improves, found.fun - found.resolution, self.cutoff),
            failures=jnp.where(is_settled, 0, self.failures + (is_done & self.node.is_leaf)),
            costs=self.costs.after(self.node, found.fun, is_solved & ~self.has_trial),
            fallen=jnp.where(is_unbounded, found.fun, jnp.inf),
        )._divided(found, jnp.sqrt(tol))
        # The fall is the problem's own only if a whole point follows the relaxation down.
        follows = (self.fallen < 0) & (found.fun <= self.fallen / 2)
        is_proved = ~has_more & (tree.lost >= tree.cutoff)
        status = first_status(
            (improves & (is_unbounded | follows), Status.UNBOUNDED),
            (is_proved & (tree.best < jnp.inf), Status.CONVERGED),
            (is_proved, Status.INFEASIBLE),
            (~has_more | (tree.failures >= _MOST_FAILURES), Status.STALLED),
            (tree.nodes >= most_nodes, Status.MAX_STEPS),
        )
        return tree._replace(status=status)

    def _divided(self, found: Relaxation, nearly: Scalar) -> tuple["Tree", Flag]:
        """With the node's children if it is still open. Also whether any node is left."""
        node, is_solved = self.node, found.ends(Status.CONVERGED)
        is_unbounded = found.ends(Status.UNBOUNDED)
        bound = jnp.where(is_solved, found.bound, jnp.fmax(found.bound, node.bound))
        is_open = (bound < self.cutoff) & ~(is_solved & node.is_leaf)
        is_pending = found.status == RUNNING
        is_open &= ~(self.has_trial | is_pending | found.ends(Status.INFEASIBLE))
        parent = _as_parent(node._replace(bound=bound), found, self.cutoff)
        is_open &= jnp.all(parent.lower <= parent.upper)
        is_halved, widths = ~(is_solved | is_unbounded), parent.upper - parent.lower
        values = jnp.where(is_halved, _middles(parent), jnp.nan_to_num(found.values))
        values = jnp.clip(values, parent.lower, parent.upper)
        distances = jnp.abs(values - jnp.round(values))
        scores = jnp.where(is_halved, widths, self.costs.scores(values - jnp.floor(values)))
        scores = jnp.where(distances > nearly, scores, distances - 1)
        near, far = (_with_curvature(own, found) for own in _children(parent, values, scores))

        # A box that has been narrowed to one point is its own only child.
        divides = is_open & ~node.is_leaf & (parent.is_leaf | _are_apart(near, far))
        following = choose(divides, choose(parent.is_leaf, parent, near), self.current)
        goes_on = is_pending | ((divides | self.has_trial) & (following.bound < self.cutoff))
        is_worth_rounding = jnp.all(distances <= nearly) | is_unbounded | found.is_worth_rounding
        is_worth_rounding &= goes_on
        tree = self._replace(
            lost=jnp.fmin(self.lost, jnp.where(is_open & ~divides, bound, jnp.inf)),
            trial=jnp.where(is_pending, self.trial, jnp.round(values)),
            has_trial=jnp.where(
                divides, is_worth_rounding & ~following.is_leaf, is_pending & self.has_trial
            ),
        )
        return tree._stored(far, divides & ~parent.is_leaf & (far.bound < self.cutoff))._taking(
            following, goes_on
        )

    def _stored(self, node: Node, wanted: Flag) -> "Tree":
        """In the place of the worst bound, whose node is lost if it was still open."""
        place = jnp.argmax(self.store.bound).astype(jnp.int32)
        worst = self.store.bound[place]

        def written(whole: Array, one: Any) -> Array:
            row = jnp.where(wanted, one, lax.dynamic_index_in_dim(whole, place, keepdims=False))
            return lax.dynamic_update_index_in_dim(whole, row, place, 0)

        store, ages = jax.tree.map(written, (self.store, self.ages), (node, self.nodes))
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


def _as_parent(node: Node, found: Relaxation, cutoff: Scalar) -> Node:
    """Without the values that its `rises` alone would take past the cutoff."""
    solved = found.ends(Status.CONVERGED)
    node = node._replace(
        start=choose(solved, found.start, node.start), parent=jnp.where(solved, found.fun, jnp.nan)
    )
    if found.rises is None:
        return node
    (slopes, curvatures), gap = found.rises, jnp.where(solved, cutoff - found.bound, jnp.inf)
    room, radius = jnp.floor(gap / jnp.abs(slopes)), jnp.sqrt(2 * gap / curvatures)
    lower = jnp.fmax(
        jnp.where(slopes < 0, node.upper - room, -jnp.inf), jnp.ceil(found.values - radius)
    )
    upper = jnp.fmin(
        jnp.where(slopes > 0, node.lower + room, jnp.inf), jnp.floor(found.values + radius)
    )
    return node._replace(lower=jnp.fmax(node.lower, lower), upper=jnp.fmin(node.upper, upper))


def _middles(node: Node) -> Vector:
    """Where to cut a node that has no answer. An open side is cut at twice the way from zero."""
    nearest = jnp.clip(0, node.lower, node.upper)
    beyond = jnp.where(node.upper == jnp.inf, 1, -1) * (jnp.abs(nearest) + 1)
    middles = (node.lower + node.upper) / 2
    return jnp.floor(jnp.where(jnp.isfinite(middles), middles, nearest + beyond)) + 0.5


def _with_curvature(child: Node, found: Relaxation) -> Node:
    if found.rises is None:
        return child
    rise = found.rises[1][child.variable] * child.shift**2 / 2
    return child._replace(bound=child.bound + jnp.where(found.ends(Status.CONVERGED), rise, 0))


def _children(parent: Node, values: Vector, scores: Vector) -> tuple[Node, Node]:
    """On the variable of highest score: the child to dive into, and the other."""
    below = jnp.minimum(jnp.floor(values), parent.upper - 1)
    scores = jnp.where(parent.lower < parent.upper, scores, -jnp.inf)
    variable = jnp.argmax(scores).astype(jnp.int32)
    is_own, fraction = (
        np.arange(values.size, dtype=np.int32) == variable,
        (values - below)[variable],
    )
    # A shift of next to nothing would teach no pseudo-cost.
    own = jnp.where(scores[variable] >= 0, parent.parent, jnp.nan)
    parent = parent._replace(variable=variable, parent=own)
    down = parent._replace(upper=jnp.where(is_own, below, parent.upper), shift=-fraction)
    up = parent._replace(lower=jnp.where(is_own, below + 1, parent.lower), shift=1 - fraction)
    return choose(fraction < _UPWARD, (down, up), (up, down))


def _are_apart(a: Node, b: Node) -> Flag:
    """They are not, where the dtype no longer holds every whole number."""
    return jnp.any(jnp.maximum(a.lower, b.lower) > jnp.minimum(a.upper, b.upper))
