"""The user's problem, checked and traced into a pytree."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcon.arrays import PyTree, is_traced
from jaxcon.cones.base import Cone
from jaxcon.cones.semidefinite import Definite, Hermitian, as_real_matrices
from jaxcon.reading.calling import call_named, explained
from jaxcon.reading.cones import as_matrices, as_pair, cones_of
from jaxcon.reading.constraints import (
    ByFunction,
    Complementary,
    Equality,
    Inequality,
    Names,
    SecondOrderCone,
    Semidefinite,
    by_name,
    listed,
)
from jaxcon.reading.losses import robust
from jaxcon.reading.variables import (
    Layout,
    as_pairs,
    checked_sets,
    children_of,
    is_list_of_numbers,
    is_made_of_sets,
    like_variables,
)
from jaxcon.sets import Set
from jaxcon.sets.base import check_fits
from jaxcon.sets.ranges import as_sides
from jaxcon.staging.code import Traced
from jaxcon.staging.manual_axes import traced_without_types
from jaxcon.staging.pairs import is_complex
from jaxcon.status import constraint_name

_STATIC = {"static": True}


class Goal(Enum):
    OPTIMUM = auto()
    ROOT = auto()  # of its first constraint, or of its residuals if it is least squares
    EQUILIBRIUM = auto()  # the "objective" returns a vector that takes the gradient's place


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Condition:
    """A traced constraint function, with `(lower, upper)` for each leaf of its value."""

    function: Traced
    sides: list[tuple[Any, Any]]
    is_equality: tuple[bool, ...] = field(metadata=_STATIC)
    # The cones that the value must lie in. If there are any, `sides` are all None.
    cones: tuple[Cone, ...] = field(default=(), metadata=_STATIC)
    is_paired: bool = field(default=False, metadata=_STATIC)  # its two leaves are complementary
    is_smoothed: bool = field(default=True, metadata=_STATIC)  # if the problem has `smoothing`

    @staticmethod
    def in_cones(function: Traced, cones: tuple[Cone, ...]) -> "Condition":
        count = len(function.outputs)
        return Condition(function, [(None, None)] * count, (False,) * count, cones)

    @property
    def is_matrix(self) -> bool:
        return any(isinstance(cone, Definite) for cone in self.cones)

    @property
    def barrier_weights(self) -> list[float]:
        """Each leaf's weight, for a barrier of `-log(slack)`, `-log(t² - |v|²)` or `-log det`."""
        if self.is_matrix:
            return [0.5 if isinstance(cone, Hermitian) else 1 for cone in self.cones]
        return [2 if self.cones else self.is_smoothed] * len(self.sides)

    def violations(self, x: PyTree, of_sides: PyTree) -> PyTree:
        """Each entry's violation, given `of_sides`, the violations of its bounds or cone.

        For a complementary pair, the smaller member's violation is its distance from zero.
        """
        if not self.is_paired:
            return of_sides
        (a, b), (below_a, below_b) = self.function(x), of_sides
        both = jnp.where(a <= b, jnp.abs(a), below_a), jnp.where(a <= b, below_b, jnp.abs(b))
        return self.function.structure.unflatten(both)

    def harms(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each leaf, the entries that an increase can violate, and those that a decrease can.

        A kink may be lifted only if overestimating it cannot help to satisfy the constraint.
        """
        shapes = [output.shape for output in self.function.outputs]
        every = [(np.ones(shape, bool),) * 2 for shape in shapes]
        if self.is_paired or self.is_matrix:
            return every
        if self.cones:
            return [(np.zeros(shapes[0], bool), np.ones(shapes[0], bool)), every[1]]
        pairs = zip(shapes, self.sides, strict=True)
        return [(_is_closed(high, shape), _is_closed(low, shape)) for shape, (low, high) in pairs]


def _is_closed(side: Any, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(side is not None and (is_traced(side) or np.isfinite(side)), shape)


@dataclass(frozen=True)
class Structure:
    """What can be read from the trace. The defaults assume nothing."""

    has_linear_rows: bool = False
    has_quadratic_objective: bool = False
    linear_constraints: tuple[int, ...] = ()  # the linear ones' indices, unless all rows are linear
    may_fix_variables: bool = True
    # A function lacks a mode of autodiff, as adaptive integrators do, so its values may be noisy.
    is_noisy: bool = False
    may_have_kinks: bool = False
    sparsity: Any = None
    rollouts: Any = None  # if it rolls states out by `scan`
    # If the problem reads a table: its structure within a cell, and the rows that bound the cell.
    cells: Any = None
    stops_at_kinks: bool = False  # the solver stops at a kink, for the search over regions
    is_lifted: bool = False  # the variables are a pair: the user's, and those that replace kinks
    custom_sets: Any = None  # fingerprints of user-defined sets, whose methods may read anything

    @property
    def is_quadratic(self) -> bool:
        return self.has_linear_rows and self.has_quadratic_objective

    @property
    def elimination(self) -> Any:
        return self.sparsity and self.sparsity.elimination

    @property
    def stages(self) -> Any:
        return self.sparsity and self.sparsity.stages

    @property
    def sweeps_rollouts(self) -> bool:
        return self.rollouts is not None and self.rollouts.sparsity is not None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A traced problem: a pytree whose leaves are all the numbers that the solution depends on.

    The domain, and a constraint made of sets, is a list with a set or None for each leaf of `x`.
    """

    objective: Traced  # returns (value or residuals, aux)
    domain: list[Set | None]
    constraints: list[Condition | list[Set | None]]
    layout: Layout = field(metadata=_STATIC)
    sign: int = field(metadata=_STATIC)
    is_least_squares: bool = field(metadata=_STATIC)
    structure: Structure = field(default=Structure(), metadata=_STATIC)
    # If set, each cone is replaced by the equations of its face here. Under smoothing these are
    # frames instead, into which the cones' rows are rotated.
    faces: list[Any] | None = None
    goal: Goal = field(default=Goal.OPTIMUM, metadata=_STATIC)
    # Set if an auxiliary variable may end up above its kink, as under a weight of zero. It maps a
    # point to the same point with those variables at their kinks' values, and to multipliers for
    # the defining constraints, keyed by constraint number.
    definitions: Traced | None = None
    smoothing: Any = None  # the user's μ, unless that is known to be zero
    names: Names = field(default=None, metadata=_STATIC)  # of the user's constraints

    def by_name(self, items: Any) -> Any:
        return by_name(self.names, items)

    @property
    def is_equilibrium(self) -> bool:
        return self.goal is Goal.EQUILIBRIUM

    @property
    def has_aux(self) -> bool:
        return jax.tree.structure(self.objective.result[1]) != jax.tree.structure(None)

    @property
    def conditions(self) -> list[Condition]:
        return [item for item in self.constraints if isinstance(item, Condition)]

    @property
    def has_pairs(self) -> bool:
        return any(c.is_paired and c.function.outputs[0].size for c in self.conditions)

    @property
    def functions(self) -> list[Traced]:
        return [self.objective, *(condition.function for condition in self.conditions)]

    def with_functions(self, functions: list[Traced]) -> "Problem":
        """The problem with these functions, or the same object if they are unchanged."""
        if functions == self.functions:
            return self
        others = iter(functions[1:])
        constraints = [
            replace(item, function=next(others)) if isinstance(item, Condition) else item
            for item in self.constraints
        ]
        return replace(self, objective=functions[0], constraints=constraints)


def read_problem(
    fun: Callable[..., Any],
    layout: Layout,
    args: Any,
    domain: PyTree,
    constraints: Any,
    *,
    sign: int = 1,
    is_least_squares: bool = False,
    has_aux: bool = False,
    loss: tuple[str, Any] = ("linear", 1.0),
    goal: Goal = Goal.OPTIMUM,
    smoothing: Any = None,
) -> Problem:
    if not callable(fun):
        raise TypeError(f"fun must be a function f(x, *args), but it is {fun!r}.")
    args = args if isinstance(args, tuple) else (args,)
    regions = checked_sets(domain, layout, "domain", as_domain=True)

    def objective(x: PyTree) -> tuple[PyTree, PyTree]:
        result = call_named(fun, "fun", layout.as_argument(x), args)
        if has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
            raise TypeError(
                f"With has_aux=True, fun must return (value, aux), but it returned {result}."
            )
        value, aux = result if has_aux else (result, None)
        if goal is Goal.EQUILIBRIUM:
            return _as_real(like_variables(value, layout), layout, "fun"), aux
        if is_least_squares:
            residuals = _as_real(in_pairs(value), layout, "fun")
            return jax.tree.map(lambda r: robust(r, *loss), residuals), aux
        if getattr(value, "size", 1 if np.isscalar(value) else None) != 1:
            raise ValueError(
                f"fun must return a scalar, but it returned {jax.tree.map(jnp.shape, value)} (as "
                "shapes). Sum it, use jc.least_squares for residuals, or has_aux=True for a pair."
            )
        return _as_real(value, layout, "fun").reshape(()), aux

    traced, (items, names) = _trace(objective, layout, "fun"), listed(constraints, layout.example)
    conditions = [
        _constraint(item, constraint_name(names, number), layout, args)
        for number, item in enumerate(items)
    ]
    kind: Any = {"goal": goal, "smoothing": smoothing, "names": names}
    layout = replace(layout, static=())
    return Problem(traced, regions, conditions, layout, sign, is_least_squares, **kind)


def in_pairs(value: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: as_pairs(leaf) if is_complex(leaf) else leaf, value)


def _as_real(value: PyTree, layout: Layout, name: str) -> PyTree:
    kinds = {jnp.result_type(leaf).kind for leaf in jax.tree.leaves(value)}
    if value is None or kinds & {"b", "c"}:
        raise TypeError(
            f"{name} must return real numbers, but it returned {value}. "
            "For a comparison such as a >= b, return a - b."
        )
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, layout.dtype), value)


def _trace(function: Callable[[PyTree], PyTree], layout: Layout, name: str) -> Traced:
    try:
        return traced_without_types(function, layout.example)
    except (TypeError, ValueError) as error:
        if (clearer := explained(error, name)) is error:
            raise
        raise clearer from error


def _constraint(
    item: Any, name: str, layout: Layout, args: tuple[Any, ...]
) -> Condition | list[Set | None]:
    if not isinstance(item, ByFunction):
        if item is None or not is_made_of_sets(item):
            raise TypeError(
                f"{name} is {item!r}. Give jc.Equality(fn), jc.Inequality(fn) or a set; SciPy's "
                "forms work with jaxcon.interop.scipy.minimize."
            )
        return checked_sets(item, layout, name, as_domain=False)

    is_hermitian: list[bool] = []

    def value(x: PyTree) -> PyTree:
        given = call_named(item.fn, name, layout.as_argument(x), args)
        if isinstance(item, Equality):
            given = in_pairs(given)
        elif isinstance(item, Semidefinite):
            given = as_matrices(name, given)
            is_hermitian[:] = map(is_complex, jax.tree.leaves(given))
            given = jax.tree.map(lambda m: as_real_matrices(m) if is_complex(m) else m, given)
        elif not isinstance(item, Inequality):
            given = as_pair(item, name, given)
        return _as_real(given, layout, name)

    function = _trace(value, layout, name)
    if isinstance(item, SecondOrderCone | Semidefinite):
        return Condition.in_cones(function, cones_of(item, name, function.outputs, is_hermitian))
    if isinstance(item, Complementary):
        a, b = (output.shape for output in function.outputs)
        if a != b:
            raise ValueError(f"{name} is Complementary, but pairs the shape {a} with {b}.")
        return Condition(
            function, [(0.0, None)] * 2, (False,) * 2, is_paired=True, is_smoothed=False
        )
    count = len(function.outputs)
    if isinstance(item, Equality):
        return Condition(function, [(0.0, 0.0)] * count, (True,) * count)
    sides = sides_of(item, name, function.result)
    return Condition(function, sides, tuple(_are_equal(*pair) for pair in sides))


def sides_of(item: Inequality, name: str, value: PyTree) -> list[tuple[Any, Any]]:
    """The checked `(lower, upper)` bounds of an inequality, for each leaf of its `value`."""
    lower = 0.0 if item.lower is None and item.upper is None else item.lower
    lows, highs = (_side_by_leaf(side, value, name) for side in (lower, item.upper))
    sides = [as_sides(name, low, high) for low, high in zip(lows, highs, strict=True)]
    for (low, high), output in zip(sides, jax.tree.leaves(value), strict=True):
        check_fits(name, "lower", low, output.shape)
        check_fits(name, "upper", high, output.shape)
    return sides


def _are_equal(lower: Any, upper: Any) -> bool:
    known = lower is not None and upper is not None and not is_traced(lower, upper)
    return known and bool(np.all(lower == upper))


def _side_by_leaf(side: PyTree, value: PyTree, name: str) -> list[Any]:
    if is_list_of_numbers(value) and getattr(side, "shape", None) == (len(value),):
        return list(side)
    if isinstance(value, jax.ShapeDtypeStruct) and not isinstance(side, dict):
        return [side]
    if side is None or jax.tree_util.all_leaves([side]):
        return [side] * len(jax.tree.leaves(value))
    (sides, outer), (values, inner) = children_of(side), children_of(value)
    sequences = isinstance(side, list | tuple) and isinstance(value, list | tuple)
    if outer != inner and not (sequences and len(sides) == len(values)):
        raise ValueError(
            f"{name} has the bound {side!r}, which does not match its value's structure, "
            f"{jax.tree.structure(value)}. Give one number, or a pytree like the value."
        )
    return [leaf for s, v in zip(sides, values, strict=True) for leaf in _side_by_leaf(s, v, name)]
