"""The patterns of a problem's Hessian and Jacobian, and whether they are worth using."""

import hashlib
import itertools
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxcon.arrays import Shape, Vector, is_traced, library_settings
from jaxcon.caching import store
from jaxcon.linalg.elimination import TooMuchFill, plan_elimination
from jaxcon.linalg.matrices import Pattern
from jaxcon.reading.problem import Goal, Problem
from jaxcon.sparsity.dependence import Known, TooDense
from jaxcon.sparsity.plans import Patterns, Sparsity
from jaxcon.sparsity.propagation import Propagation
from jaxcon.staging.context import Context
from jaxcon.staging.digest import digest_of
from jaxcon.standard_form.program import Program
from jaxcon.standard_form.rollouts import restated

# The range of variables plus rows in which sparsity is analysed. Below it dense matrices always
# win, and above it the analysis alone takes longer than a matrix-free solve.
FEWEST_SPARSE, MOST_SPARSE = 64, 300_000
# The memory limit: with its indices, a factor of this many entries takes about a gigabyte.
MOST_FACTOR_ENTRIES = 20_000_000
# A factorization of more multiplications takes many seconds, and matrix-free steps are quicker.
_MOST_PRODUCTS = 5_000_000_000
# Costs in dense multiplications: of one sparse multiplication, and of a step's work per nonzero.
_PRODUCT_COST, _ENTRY_COST = 4, 100
# The most analyses of one problem that are stored. Index arrays that change in each call would
# otherwise fill the cache.
_MOST_KEPT = 4


@dataclass(frozen=True)
class _Question:
    """A cache key, equal for problems with equal patterns, so new data need no new analysis."""

    key: Hashable
    structure: Any
    kinds: tuple[Any, ...]
    known: tuple[Known, ...] = field(compare=False)


def _question(problem: Problem, with_floats: bool) -> _Question:
    """The key for `problem`. Unless `with_floats`, only the zero pattern of float data is used."""
    leaves, structure = jax.tree.flatten(problem)
    kinds = tuple(jax.ShapeDtypeStruct(np.shape(a), jax.typeof(a).dtype) for a in leaves)
    digest, known = hashlib.blake2b(), []
    for leaf, kind in zip(leaves, kinds, strict=True):
        if is_traced(leaf) or not isinstance(kind.dtype, np.dtype):
            used, part = None, Known(kind.shape)
        elif kind.dtype.kind == "f" and not with_floats:
            used = np.asarray(leaf) != 0
            part = Known(kind.shape, support=np.asarray(used))
        else:
            used = np.asarray(leaf, kind.dtype)
            part = Known.constant(used)
        digest.update(b"?" if used is None else b"=" + used.tobytes())
        known.append(part)
    return _Question((with_floats, digest.digest()), structure, kinds, tuple(known))


def _matrix(found: Known, size: int) -> Any:
    empty = scipy.sparse.csr_array((found.size, size), dtype=bool)
    return empty if found.inputs is None else found.inputs


def _pattern(matrix: Any) -> Pattern:
    matrix = scipy.sparse.csr_array(matrix)
    matrix.sum_duplicates()
    rows, columns = matrix.nonzero()
    return Pattern(matrix.shape, rows.astype(np.int32), columns.astype(np.int32))


@library_settings()
def _patterns(question: _Question, propagation: Propagation) -> Patterns:
    """The sparsity patterns of the Hessians and the Jacobian.

    They are read from the traced derivative code, so that custom derivatives are respected. For a
    problem with rollouts, they are those with the states as variables.
    """
    equalities: list[Shape] = []

    def changes(leaves: list[Any], x: Vector, direction: Vector) -> tuple[Vector, ...]:
        problem = question.structure.unflatten(leaves)
        program = Program(restated(problem) if rollouts else problem, prepare=False)
        if program.source.goal is Goal.OPTIMUM and not program.cones:
            equalities.extend(program.equality_shapes)
        unknown = x[0]  # It stands for the multipliers.

        def mixed_rows(x: Vector) -> Vector:
            """Rows with a cone's worst-case pattern: rotations mix its rows, and faces curve."""
            rows, cones = program.rows(x), program.cones
            return cones.with_tail(rows, jnp.exp(cones.total(rows)))

        def slopes(x: Vector) -> tuple[Vector, ...]:
            rows, pull = jax.vjp(mixed_rows, x)
            return jax.grad(program.value)(x), pull(jnp.full_like(rows, unknown))[0], rows

        return jax.jvp(slopes, (x,), (direction,))[1]

    outline = question.structure.unflatten(question.kinds)
    rollouts = outline.structure.rollouts
    size = outline.layout.size + (sum(map(math.prod, rollouts.shapes)) if rollouts else 0)
    point = jax.ShapeDtypeStruct((size,), outline.layout.dtype)
    closed = jax.make_jaxpr(changes)(list(question.kinds), point, point)
    identity = scipy.sparse.eye_array(size, dtype=bool, format="csr")
    given = [*question.known, Known(point.shape), Known(point.shape, inputs=identity)]
    own, bending, jacobian = (_matrix(k, size) for k in propagation.run(closed, given))
    own, bending = own + own.T + identity, bending + bending.T
    hessian, jacobian, own, bending = map(_pattern, (own + bending, jacobian, own, bending))
    return Patterns(hessian, jacobian, own, bending, equalities)


@lru_cache(maxsize=16)
def _analyses(structure: Any, kinds: Any) -> Iterator[int]:
    return itertools.count()


@lru_cache(maxsize=16)
def _remembered(question: _Question, must_factor: bool) -> tuple[Sparsity | None, bool]:
    key = digest_of((_analyse, question, must_factor, Context.now()))
    if key and (known := store.find(key.value)):
        return known[0]
    found, earlier = (
        _analyse(question, must_factor),
        next(_analyses(question.structure, question.kinds)),
    )
    if key and earlier < _MOST_KEPT and key.still_holds():
        store.keep(key.value, found)
    return found


def _analyse(question: _Question, must_factor: bool) -> tuple[Sparsity | None, bool]:
    """The sparsity if it pays, and whether knowing more constants might reveal more."""
    propagation = Propagation(stops_at_dense_layers=True)
    try:
        patterns = _patterns(question, propagation)
        hessian, jacobian = patterns.hessian, patterns.jacobian
        (rows, size), entries = jacobian.shape, hessian.rows.size + jacobian.rows.size
        dense_cost = size**3 / 6 + rows * size**2 + _ENTRY_COST / 10 * size * (size + rows)
        fewest_products = hessian.rows.size**2 / (8 * size)  # if the columns were equally long
        if _PRODUCT_COST * fewest_products + _ENTRY_COST * entries > dense_cost:
            raise TooDense
        elimination = plan_elimination(hessian, jacobian, MOST_FACTOR_ENTRIES)
    except (TooDense, TooMuchFill):
        return None, propagation.met_unknown_index
    cost = _PRODUCT_COST * elimination.products + _ENTRY_COST * entries
    pays = cost < dense_cost and (must_factor or elimination.products <= _MOST_PRODUCTS)
    is_symmetric = not question.structure.unflatten(question.kinds).is_equilibrium
    sparsity = Sparsity.of(patterns, elimination, is_symmetric, cost) if pays else None
    return sparsity, propagation.met_unknown_index


def find_sparsity(problem: Problem, unknowns: int, must_factor: bool) -> Sparsity | None:
    if unknowns < FEWEST_SPARSE or unknowns > MOST_SPARSE:
        return None
    sparsity, try_again = _remembered(_question(problem, with_floats=False), must_factor)
    return (
        _remembered(_question(problem, with_floats=True), must_factor)[0] if try_again else sparsity
    )
