"""The tree of branch and bound (Dakin, 1965), independent of how a node is solved.

A node is a box of the integer variables, and its relaxation lets them take any real value there.
The search dives into one child and stores the other. When a dive ends it takes the open node of
least bound, or the newest if the store is half full, which bounds its memory. An incumbent comes
from a leaf, where every integer is fixed, or from a relaxation whose solution is integer. A "trial"
is a leaf that is solved out of turn: the rounded start, or a relaxation's rounded solution.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon.arrays import Flag, Matrix, PyTree, Scalar, Vector, choose, sqrt_eps, tiny
from jaxcon.status import RUNNING, Status, first_status

# The search stalls after this many consecutive leaves whose solves fail.
_MOST_FAILURES = 100
# A dive rounds up from this fractional part. A relaxation understates a binary that switches on a
# real variable, and setting a binary to one decides more than setting it to zero.
_UPWARD = 1 / 3


class Node(NamedTuple):
    lower: Vector
    upper: Vector
    bound: Scalar  # a lower bound on the objective; infinite for an empty place in the store
    start: PyTree  # from its parent's relaxation
    variable: Array  # that was branched on, or -1
    shift: Scalar  # the signed distance from the parent's value of `variable` to this box
    parent: Scalar  # the objective of the parent's relaxation

    @property
    def is_leaf(self) -> Flag:
        return jnp.all(self.lower == self.upper)


class Relaxation(NamedTuple):
    """What the solve of one node found."""

    status: Array  # RUNNING if the same node needs another solve
    values: Vector  # of the integer variables
    fun: Scalar
    bound: Scalar  # minus infinity if none was found
    resolution: Scalar  # of `fun`
    start: PyTree  # for its children
    is_whole: Any = False  # the solution is integer, so it can be an incumbent
    # Try the rounded point for an early incumbent, even if it is far from integer.
    is_worth_rounding: Any = False
    # Guaranteed increases of `bound`, for each variable: the reduced cost per unit of distance from
    # its bound, and the curvature for a move away from its relaxed value.
    rises: tuple[Vector, Vector] | None = None

    def ends(self, status: Status) -> Flag:
        return self.status == int(status)


class _PseudoCosts(NamedTuple):
    """The objective's rises per unit of branching down, and up (Bénichou et al., 1971)."""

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
    has_trial: Flag  # `trial` is to be solved before `current`
    store: Node  # each part has a first axis of places
    ages: Array  # the node count when each place was filled
    nodes: Array  # solved so far
    best: Scalar  # the incumbent's objective
    cutoff: Scalar  # a node is pruned unless its bound is below this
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
        """The node to solve now: the trial if there is one, and otherwise `current`."""
        leaf = self.current._replace(lower=self.trial, upper=self.trial)
        return choose(self.has_trial, leaf, self.current)

    @property
    def is_at_root(self) -> Flag:
        return (self.current.variable < 0) & ~self.has_trial

    def is_improved_by(self, found: Relaxation) -> Flag:
        is_better = found.ends(Status.CONVERGED) & (found.fun < self.best)
        return (self.node.is_leaf | found.is_whole) & (is_better | found.ends(Status.UNBOUNDED))

    def after(self, found: Relaxation, tol: Scalar, most_nodes: int) -> "Tree":
        """The tree after its `node` has been solved with the result `found`."""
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
        # An unbounded relaxation shows that the problem is unbounded only if its rounded point
        # reaches at least half of the same negative objective.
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
        """Branch on the node if it is still open, and select the next. Also whether one is left."""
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
        """If `wanted`, store `node` in the place with the highest bound.

        Empty places come first. The bound of an evicted node is recorded in `lost`.
        """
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
        """Select `following` if `goes_on`, or else a stored node. Also whether there was one."""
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
    """`node` ready for branching, without values whose `rises` alone would exceed the cutoff."""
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
    """Where to split a node whose solve failed: at the middle of each variable's range.

    An unbounded range is split at about twice the distance from zero of its nearest point.
    """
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
    """Branch on the variable of highest score. Returns the child to dive into, and the other."""
    below = jnp.minimum(jnp.floor(values), parent.upper - 1)
    scores = jnp.where(parent.lower < parent.upper, scores, -jnp.inf)
    variable = jnp.argmax(scores).astype(jnp.int32)
    is_own, fraction = (
        np.arange(values.size, dtype=np.int32) == variable,
        (values - below)[variable],
    )
    # If the variable is nearly integer, its tiny shift gives no useful pseudo-cost. NaN skips it.
    own = jnp.where(scores[variable] >= 0, parent.parent, jnp.nan)
    parent = parent._replace(variable=variable, parent=own)
    down = parent._replace(upper=jnp.where(is_own, below, parent.upper), shift=-fraction)
    up = parent._replace(lower=jnp.where(is_own, below + 1, parent.lower), shift=1 - fraction)
    return choose(fraction < _UPWARD, (down, up), (up, down))


def _are_apart(a: Node, b: Node) -> Flag:
    """Whether two boxes are disjoint. Children overlap once `n + 1` rounds to `n` in the dtype."""
    return jnp.any(jnp.maximum(a.lower, b.lower) > jnp.minimum(a.upper, b.upper))
