"""Each primitive's native rule against JAX, on ordinary and special values."""

import itertools
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

from jaxcon.arrays import when
from jaxcon.native import planning
from jaxcon.native.rules.table import RULES
from jaxcon.native.tensors import Unrolling
from jaxcon.staging.calls import evaluated_equations
from jaxcon.staging.code import nested_equations
from tests.backends.harness import assert_same, compare, natively

pytestmark = pytest.mark.usefixtures("target")

SPECIAL = [0.0, -0.0, 1, -1, 0.5, -0.5, 2.5, -2.5, 3, 1e-20, 1e20, -1e20, np.inf, -np.inf, np.nan]
SIDES = "left", "right"
EXACT = ["neg", "abs", "sign", "square", "sqrt", "floor", "ceil", "is_finite", "stop_gradient"]
ROUNDED = [
    "exp",
    "exp2",
    "expm1",
    "log",
    "log1p",
    "tanh",
    "logistic",
    "rsqrt",
    "cbrt",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
]
ROUNDED += ["sinh", "cosh", "asinh", "acosh", "atanh"]


def refused_on(target):
    is_refused = target == "ptx"
    return pytest.raises(NotImplementedError, match="for a GPU") if is_refused else nullcontext()


def pairs_of(values, dtype):
    return np.array(list(itertools.product(values, values)), dtype).T


def exact_floats(a, b):
    names = ["add", "sub", "mul", "div", "lt", "le", "gt", "ge", "eq", "ne"]
    return {
        **{name: getattr(lax, name)(a) for name in EXACT},
        **{name: getattr(lax, name)(a, b) for name in names},
        "searched": [jnp.searchsorted(jnp.sort(jnp.stack([a, b])), a, side) for side in SIDES],
        "round": (lax.round(a), jnp.rint(a)),
        "powers": [lax.integer_pow(a, k) for k in (-3, 0, 1, 2, 5)],
        "casts": [a.astype(kind) for kind in (bool, "i1", "i4", "i8", "u4", "f4", "f8")],
        "bits": lax.bitcast_convert_type(jnp.nan_to_num(a), f"i{a.dtype.itemsize}"),
        "constants": (a * 1, a * -1, a * 0, a / 4, a < np.inf, a + np.nan, -1 / a, a == np.nan),
    }


def rounded_floats(a, b):
    return {
        **{name: getattr(lax, name)(a) for name in ROUNDED},
        **{name: getattr(lax, name)(a, b) for name in ("pow", "atan2", "min", "max")},
        "magnitudes": (jnp.maximum(abs(a), abs(b)), jnp.maximum(a, 1), jnp.minimum(0, a)),
        "newer": [f(a, b, a) for name in ("fma", "fmuladd") if (f := getattr(lax, name, None))],
        "polynomial": lax.polynomial(jnp.tanh(a), [b, b, b / 2])
        if hasattr(lax, "polynomial")
        else (),
        "complement": lax.one_minus_square(a) if hasattr(lax, "one_minus_square") else (),
        "clamp": lax.clamp(b, a, jnp.ones_like(a)),
        "others": (jnp.log2(a), a**2.0, jnp.hypot(a, b)),
    }


def by_library(a, b):
    """A device has no rule for these."""
    rounded = [getattr(lax, name)(a) for name in ("erf", "erfc", "bessel_i0e", "bessel_i1e")]
    return rounded, lax.rem(a, b), jnp.nextafter(jnp.float64(a), b)


def integers(a, b):
    names = [
        "add",
        "sub",
        "mul",
        "div",
        "rem",
        "min",
        "max",
        "lt",
        "le",
        "eq",
        "bitwise_and",
        "bitwise_or",
        "bitwise_xor",
    ]
    names += ["shift_left", "shift_right_logical", "shift_right_arithmetic"]
    return {
        **{name: getattr(lax, name)(a, b) for name in names},
        **{name: getattr(lax, name)(a) for name in ("neg", "sign", "bitwise_not")},
        "others": (jnp.abs(a), lax.population_count(a), a**3, (a > 0) ^ (b > 0), (a > 0) < (b > 0)),
        "casts": [a.astype(kind) for kind in (bool, "i1", "u1", "i8", "u8", "f4", "f8")],
        "select": lax.select_n(jnp.int32(a % 3), a, b, a + b),
    }


def special_functions(x):
    positive, share = jnp.abs(x) + 0.1, jax.nn.sigmoid(x)
    return (
        (lax.lgamma(x), lax.digamma(x), lax.erf_inv(jnp.tanh(x))),
        [jax.scipy.special.polygamma(order, positive) for order in range(4)],
        (lax.igamma(positive, share), lax.igammac(positive, share)),
        lax.betainc(positive, positive + 1, share),
    )


def rearranged(m):
    rows, columns = m.shape
    return {
        "views": (m.T, m[::-1], m[1:, ::2], m.reshape(columns, rows).T.ravel(), m[:1].squeeze()),
        "broadcast": lax.broadcast_in_dim(m, (2, columns, rows), (2, 1)),
        "reshape": lax.reshape(m, (m.size,), (1, 0)),
        "joined": (jnp.concatenate([m, 2 * m[:1]]), jnp.stack([m, -m], 1), jnp.tile(m, (2, 1))),
        "parts": (
            jnp.split(m, [1, 2], 1),
            jnp.unstack(m[:2]),
            jnp.concatenate([m[0], m[1]])[1:] * 2,
        ),
        "padded": (lax.pad(m, m[0, 0], [(1, -1, 2), (-1, 2, 0)]), jnp.pad(m[:0], 1)),
        "masks": (jnp.triu(m), jnp.diagonal(m), jnp.eye(rows), jnp.copy(m), jnp.empty(0)),
        "barrier": lax.optimization_barrier(jax.device_put(m)),
    }


def reduced(m):
    whole, cube = jnp.int32(jnp.clip(m, -9, 9)), m[:2, None] * m
    known = jnp.where(jnp.isnan(m), 0, m)  # XLA's large maxima sometimes lose a NaN.
    return {
        "sums": (m.sum(), m.sum(0), m.sum(1), cube.sum((0, 2)), m[:0].sum(0), jnp.tanh(m).prod(1)),
        "extremes": (known.max(), known.min(0), whole.max(0), m.argmax(0), m.argmin(1)),
        "flags": (
            (m > 0).all(0),
            (m > 1).any(),
            jnp.bitwise_xor.reduce(whole, 0),
            (m > 0).argmax(),
        ),
        "products": (m @ m.T, m.T @ m, m[0] @ m.T, jnp.einsum("bij,bkj->kbi", cube, cube)),
        "running": (m.cumsum(0), lax.cumsum(m, 1, reverse=True), lax.cummax(m, 1), lax.cummin(m)),
        "more": (jnp.tanh(m).cumprod(1), lax.cumlogsumexp(m, 1), m - m.mean(0), m / m.sum()),
        "sorted": (jnp.sort(m, 0), jnp.argsort(m, 1), jnp.lexsort(whole[:2]), lax.top_k(whole, 2)),
    }


def indexed(m, i):
    rows = m[jnp.clip(i, 0, 1)]
    return {
        "read": (m[i], m[:, i], m[i, i], m[np.array([1, 0])], m.at[i].get(mode="fill")),
        "along": jax.vmap(lambda row, k: row[k])(m[:3], i),
        "slices": (
            lax.dynamic_slice(m, i[:2], (2, 2)),
            lax.dynamic_update_slice(m, -m[:2, :2], i[:2]),
        ),
        "written": (
            m.at[i[0]].set(1),
            m.at[i].add(rows),
            m.at[i].subtract(rows),
            m.at[i, 1].mul(2),
        ),
        "extremes": (m.at[i].min(rows), m.at[:, i].max(0), m.at[i].add(1, mode="clip")),
        "constant": (m.at[np.array([0, 0, 99])].add(m[:3]), m.at[1:, 0].set(0)),
        "batched": jax.vmap(lambda row, k: row.at[k].add(1))(m[:3], i),
        "table": (
            jnp.interp(m[0], np.linspace(-1, 1, 30), np.arange(30.0) ** 2),
            np.arange(9.0).take(0),
        ),
        "gradient": jax.grad(lambda m: (m[i] ** 2).sum() + m[0, 0])(m),
    }


def factored(m):
    square = m[:, : len(m)]
    gram = m @ m.T + jnp.eye(len(m))
    values, vectors = jnp.linalg.eigh(gram)
    flags = itertools.product([False, True], repeat=4)
    names = "left_side", "lower", "transpose_a", "unit_diagonal"
    return {
        "cholesky": (jnp.linalg.cholesky(jnp.stack([gram, -gram])), lax.linalg.cholesky(0 * gram)),
        "triangular": [
            lax.linalg.triangular_solve(
                gram / gram.max(), square, **dict(zip(names, f, strict=True))
            )
            for f in flags
        ],
        "lu": (lax.linalg.lu(m), jnp.linalg.solve(gram, m), jnp.linalg.slogdet(square)),
        "qr": (jnp.linalg.qr(m), jnp.linalg.qr(m.T), jnp.linalg.qr(m.T, "complete")),
        "eigh": (values, abs(vectors)),
    }


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))


def controlled(m):
    def grow(v):
        return lax.while_loop(lambda v: (v @ v < 50) & (v @ v > 0), lambda v: 1.5 * v[::-1], v)

    def swap(state, row):
        return (state[1], state[0] * 0.5 + row, state[2] + 3), state[0] * state[2]

    def halve(state):
        """The matrices are only written, and lanes leave after different numbers of trips."""
        scaled = state[1] * m
        return state[1] > 0.2, state[1] / 2, scaled, scaled, scaled.at[0].add(m[1])

    def rewrite(state):
        """Lanes write different rows, from the old array, and read the new one."""
        trips, old, total = state
        number = jnp.int32(jnp.fmin(abs(total), len(m) + 1))
        new = lax.dynamic_update_index_in_dim(old, old[-1, ::-1] + old[0], number, 0)
        return trips - 1, new, total + new[1, 0] + old[2, 1]

    return {
        "rows": lax.while_loop(
            lambda s: s[0] > 0, rewrite, (jnp.fmin(m[0, 0] ** 2, 9), m, m[1, 1])
        ),
        "at least once": lax.while_loop(
            lambda state: state[0], halve, (True, jnp.fmin(abs(m[0, 0]), 9), m, m, m)
        ),
        "at most once": when(m[0, 1] > 0, lambda: (2 * m, m.sum()), (m, m[0, 0])),
        "while": (grow(m[0]), jax.vmap(grow)(m)),
        "switch": lax.switch(jnp.int32(m[0, 0]), [jnp.sin, lambda v: v, grow], m[1]),
        "scan": [lax.scan(swap, (m[0], m[1], 1), m, reverse=back) for back in (False, True)],
        "empty": lax.scan(lambda c, row: (c + row, c), m[0], m[:0]),
        "counted": lax.fori_loop(1, 3, lambda k, v: v.at[k].add(v[k - 1]), m[0]),
        "calls": (jax.checkpoint(jnp.sin)(m), doubled(m), jax.nn.relu(m)),
        "gradient": jax.grad(lambda m: lax.scan(swap, (m[0], m[1], 1), m)[1].sum())(m),
    }


def matrices(shape, dtype=float, special=True):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(21, *shape))
    if special:
        rare = rng.random(data.shape) < np.linspace(0, 0.3, 21)[:, None, None] ** 2
        data = np.where(rare, rng.choice([0.0, 1, np.inf, -np.inf, np.nan], data.shape), data)
    return data.astype(dtype)


SHAPES = pytest.mark.parametrize("shape", [(3, 4), (14, 17)], ids=["unrolled", "looped"])
FLOATS = pytest.mark.parametrize("dtype", ["float32", "float64"])


@FLOATS
def test_exact_operations_on_floats(dtype):
    compare(exact_floats, *pairs_of(SPECIAL, dtype), roundings=2, signed_zeros=True)


@FLOATS
def test_rounded_operations_on_floats(dtype, target):
    a, b = pairs_of(SPECIAL, dtype)
    if target == "ptx":  # A device gives no sine of a huge number.
        a = np.where(abs(a) == a.dtype.type(1e20), a / 1e15, a)
    compare(rounded_floats, a, b)


@FLOATS
def test_operations_of_the_library(dtype, target):
    with refused_on(target):
        compare(by_library, *pairs_of(SPECIAL, dtype))
        compare(lax.rem, *pairs_of(SPECIAL, dtype), roundings=2, signed_zeros=True)


@FLOATS
def test_elementary_functions_are_within_four_ulps(dtype, target):
    rng, limit = np.random.default_rng(0), 0.98 * np.log(np.finfo(dtype).max)
    x = np.r_[rng.uniform(-limit, limit, 4000), rng.normal(size=4000) * np.logspace(-9, 1, 4000)]
    x, names = x.astype(dtype), ("exp", "expm1", "tanh", "sin", "cos")
    wide, y = np.exp(x), rng.uniform(-1, 1, x.size).astype(dtype)

    def functions(xp, x, wide, y):
        logarithms = xp.log(wide), xp.log1p(wide), xp.log1p(y), wide**y
        waves = () if target == "ptx" else (xp.sin(wide), xp.cos(wide))
        return [getattr(xp, name)(x) for name in names], logarithms, waves

    exact = functions(np, *(np.longdouble(part) for part in (x, wide, y)))
    found = natively(lambda *args: functions(jnp, *args), x, wide, y)
    assert_same(found, jax.tree.map(lambda leaf: leaf.astype(dtype), exact), roundings=4)


@pytest.mark.parametrize("dtype", ["int8", "int32", "int64", "uint32"])
def test_integers(dtype):
    limits = np.iinfo(dtype)
    values = np.array([0, 1, -1, 2, 7, -7, 31, 32, 64, limits.min, limits.max]).astype(dtype)
    compare(integers, *pairs_of(values, dtype))


def test_special_functions(target):
    x = np.r_[np.linspace(-4.3, 6.1, 40), np.nan]
    with refused_on(target):
        compare(special_functions, x, roundings=1e5, floor=1)
        found = natively(lambda x: lax.polygamma(1.0, x), np.array([-2.5, 1e-3, 40, np.inf]))
        assert_same(found, scipy.special.polygamma(1, [-2.5, 1e-3, 40, np.inf]))


@SHAPES
def test_rearranging(shape):
    compare(rearranged, matrices(shape), signed_zeros=True)


@SHAPES
def test_reductions(shape):
    data = matrices(shape)
    compare(reduced, data, floor=100)
    extremes = natively(lambda m: (m.min(0), abs(m).max(1)), data)
    assert_same(extremes, (data.min(1), abs(data).max(2)))


@SHAPES
def test_indices_out_of_range(shape):
    choices = [0, 1, 2, -1, -3, 3, 13, 17, -100, 2**31 - 1, -(2**31)]
    indices = np.random.default_rng(0).choice(choices, (21, 3)).astype("int32")
    compare(indexed, matrices(shape), indices, floor=100)


@SHAPES
def test_factorizations(shape):
    compare(factored, matrices(shape, special=False), roundings=1e5, floor=1)


def test_a_factorization_keeps_a_nan_wherever_it_is():
    def has_nan(m):
        parts = (
            jnp.linalg.cholesky(m),
            jnp.linalg.solve(m, m),
            *jnp.linalg.qr(m),
            *jnp.linalg.eigh(m),
        )
        return jnp.stack([jnp.isnan(part).any() for part in (parts[:2] + parts[3:5])])

    spoilt = np.where(np.eye(9).reshape(9, 3, 3) > 0, np.nan, np.eye(3) + 1)
    assert natively(has_nan, spoilt).all()
    corner = natively(lambda m: jnp.linalg.qr(m)[1][0, 1], spoilt)
    assert np.isnan(corner).tolist() == 3 * [True, True, False]


@SHAPES
def test_loops_and_branches(shape):
    compare(controlled, matrices(shape), floor=100)


def test_every_rule_is_exercised():
    x, m, i = jnp.ones(()), jnp.ones((3, 4)), jnp.arange(3)
    calls = [(exact_floats, x, x), (rounded_floats, x, x), (integers, i[0], i[0]), (indexed, m, i)]
    calls += [
        (special_functions, x),
        (by_library, x, x),
        *((f, m) for f in (rearranged, reduced, factored, controlled)),
    ]
    jaxprs = [jax.make_jaxpr(function)(*args) for function, *args in calls]
    used = {e.primitive.name for jaxpr in jaxprs for e in nested_equations(jaxpr.eqns)}
    used |= {e.primitive.name for jaxpr in jaxprs for e, _ in evaluated_equations(jaxpr.eqns)}
    # Rules that hand their operands on, and jaxcon's own, which are tested with the factorizations.
    exempt = {name for name, rule in RULES.items() if rule.__name__ in ("_identity", "_call")}
    exempt |= {
        name for name, rule in RULES.items() if rule.__module__.endswith(("solvers", "random"))
    }
    in_this_jax = {name for name in RULES if hasattr(lax, f"{name.replace('-', '_')}_p")}
    spelled_twice = {name for name in RULES if name.startswith("scatter")}
    assert in_this_jax - used - exempt - spelled_twice == set()


def test_a_product_of_one_tile_can_be_used_after_its_loop(monkeypatch):
    monkeypatch.setattr(planning, "UNROLLINGS", [Unrolling(2, 2)])
    compare(lambda m: (m @ m[0])[1] + 1, np.random.default_rng(0).normal(size=(5, 3, 9)), floor=1)
