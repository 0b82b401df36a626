"""The degree and the sparsity of each primitive, against its real derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax import lax
from jax.experimental import sparse
from jax.extend.core import Primitive

from jaxcon.sparsity import propagation, rearranging
from jaxcon.sparsity.dependence import Known
from jaxcon.staging import degree, operations
from jaxcon.staging.code import Code, nested_equations

SIZE = 6
PLACES, BAND = np.array([4, 0, 4, 9]), np.eye(SIZE) + np.eye(SIZE, k=2)
UNARY = """abs acos acosh asin asinh atan atanh bessel_i0e bessel_i1e cbrt ceil cos cosh digamma erf
erf_inv erfc exp exp2 expm1 floor lgamma log log1p logistic neg round rsqrt sign sin sinh sqrt
square stop_gradient tan tanh optimization_barrier cumsum cumprod cummax cummin cumlogsumexp sort
log2 one_minus_square"""
BINARY = "add sub mul div rem pow max min atan2 igamma igammac"


def square(x):
    return x[:4].reshape(2, 2)


def positive_definite(x):
    return square(x) @ square(x).T + jnp.eye(2)


def index(x):
    return jnp.argmax(x[:3])


def scattered(method):
    return {
        f"{method} at constants": lambda x: getattr(x.at[PLACES], method)(x[2:]),
        f"{method} into zeros": lambda x: getattr(jnp.zeros(SIZE).at[PLACES[:2]], method)(x[:2]),
        f"{method} at a variable": lambda x: getattr(x.at[index(x)], method)(x[5]),
    }


def triple(name):
    return lambda x: getattr(lax, name)(x, x[::-1], jnp.roll(x, 1))


CASES = {
    **{
        n: lambda x, n=n: getattr(lax, n)(x + (n == "acosh"))
        for n in UNARY.split()
        if hasattr(lax, n)
    },
    **{n: lambda x, n=n: getattr(lax, n)(x, x[::-1]) for n in BINARY.split()},
    **{f"{n} by a constant": lambda x, n=n: getattr(lax, n)(x, 0.7) for n in BINARY.split()},
    **{f"a constant {n}": lambda x, n=n: getattr(lax, n)(0.7, x) for n in BINARY.split()},
    **{n: triple(n) for n in ("clamp", "fma", "fmuladd") if hasattr(lax, n)},
    **{f"power {k!r}": lambda x, k=k: lax.integer_pow(x, k) for k in (-1, 0, 1, 3, np.int64(2))},
    **{
        n: lambda x, n=n: getattr(jnp, n)(x.reshape(2, 3), 0) for n in ("sum", "prod", "max", "min")
    },
    **{k: f for m in ("set", "add", "subtract", "min", "max") for k, f in scattered(m).items()},
    **{n: lambda x, n=n: getattr(jnp.linalg, n)(positive_definite(x)) for n in ("cholesky", "inv")},
    **{
        n: lambda x, n=n: getattr(jnp.linalg, n)(positive_definite(x))[1]
        for n in ("qr", "eigh", "svd")
    },
    "scatter mul": lambda x: x.at[PLACES[:2]].multiply(x[2:4], unique_indices=True),
    "scatter apply": lambda x: x * jnp.zeros(SIZE).at[PLACES[:2]].apply(jnp.cos),
    "gather": lambda x: (x[PLACES], x.at[PLACES].get(mode="fill", fill_value=2.0) * x[:4]),
    "gather at a variable": lambda x: x[jnp.argsort(x[:3])],
    "dynamic slices": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, (1,), (2,)), (3,)),
    "slices at a variable": lambda x: lax.dynamic_update_slice(x, x[index(x)][None], (index(-x),)),
    "views": lambda x: (x.reshape(2, 3).T[::-1, :1].squeeze(), jnp.tile(x, 2), jnp.copy(x)),
    "joins": lambda x: (jnp.stack(jnp.split(x, 2)[::-1], 1), jnp.unstack(square(x)), jnp.r_[x, 1]),
    "pad": lambda x: lax.pad(x, x[0], [(1, -2, 1)]),
    "pad with one": lambda x: lax.pad(0 * x[:3], 1.0, [(0, 3, 0)]) * x,
    "casts": lambda x: (
        (3 * x).astype(int) * x,
        (x > 0.5) * x,
        (1j * x).imag,
        (x + 1j).conj().real,
    ),
    "rounded": lambda x: (lax.reduce_precision(x, 11, 52), x.astype("f4")),
    "select": lambda x: jnp.where(BAND[0] > 0, x, 2 * x[::-1]),
    "select by a variable": lambda x: jnp.where(x > 0.5, x, 2 * x[::-1]),
    "products": lambda x: (BAND @ x, x @ BAND @ x, square(x) @ square(x)),
    "sparse products": lambda x: [
        k.fromdense(BAND, nse=10) @ x for k in (sparse.BCOO, sparse.BCSR)
    ],
    "triangular": lambda x: jax.scipy.linalg.solve_triangular(square(x), x[4:]),
    "top_k": lambda x: lax.top_k(x, 2)[0],
    "convolve": lambda x: jnp.convolve(x, x[:2]),
    "fft": lambda x: jnp.fft.rfft(x).real,
    "window": lambda x: lax.reduce_window(x, 0.0, lax.add, (2,), (1,), "VALID"),
    "cond": lambda x: lax.cond(x[0] > 0.5, lambda: 2 * x, lambda: x[::-1]),
    "while": lambda x: lax.while_loop(lambda v: v[0] < 2, lambda v: 1.5 * v[::-1], x),
    "linear scan": lambda x: lax.scan(lambda total, new: (total / 2 + new,) * 2, 0.0, x)[1],
    "growing scan": lambda x: lax.scan(lambda total, new: (total * new,) * 2, 1.0, x)[1],
    "late scan": lambda x: lax.scan(lambda c, _: ((c[1], x[0] ** 3), c[0]), (0.0, 0.0), x)[1],
    "calls": lambda x: (jax.checkpoint(jnp.sin)(x), jax.nn.relu(x - 0.5), jax.nn.softplus(x)),
    "gradient": jax.grad(lambda x: x[0] * x[0] * x[1]),
}
if hasattr(lax, "polynomial"):
    CASES["polynomial"] = lambda x: lax.polynomial(x, [x[::-1], x, x])
POLYNOMIALS = {"add": 1, "div by a constant": 1, "mul": 2, "square": 2, "power 3": 3, "views": 1}
POLYNOMIALS |= {"add at constants": 1, "linear scan": 1, "products": 2, "sparse products": 1}


def flat(function):
    return lambda x: jnp.concatenate([jnp.ravel(y) for y in jax.tree.leaves(function(x))])


def along(function):
    return lambda x, direction: jax.jvp(function, (x,), (direction,))[1]


def degree_of(function):
    code, constants = Code.of(jax.make_jaxpr(function)(np.zeros(SIZE)))
    return max(degree.degrees(code, [0] * len(constants) + [1]))


def pattern_of(function):
    seed = Known((SIZE,), inputs=sp.eye_array(SIZE, dtype=bool, format="csr"))
    closed = jax.make_jaxpr(along(function))(np.zeros(SIZE), np.zeros(SIZE))
    (found,) = propagation.Propagation().run(closed, [Known((SIZE,)), seed])
    return np.zeros((found.size, SIZE), bool) if found.inputs is None else found.inputs.toarray()


@pytest.mark.parametrize("title", CASES)
def test_no_analysis_claims_more_than_the_derivatives_show(title):
    function, rng = flat(CASES[title]), np.random.default_rng(0)
    points, claimed = rng.uniform(0.1, 0.9, (12, SIZE)), degree_of(function)
    assert claimed == POLYNOMIALS.get(title, claimed)
    line = points[0] + np.linspace(0, 1, 8)[:, None] * (points[1] - points[0])

    @jax.jit
    def observed(points, line):
        return lax.map(jax.jacfwd(function), points), lax.map(function, line)

    slopes, values = observed(points, line)
    assert not np.any((slopes != 0) & ~pattern_of(function))
    if claimed < np.inf:
        np.testing.assert_allclose(np.diff(values, claimed + 1, axis=0), 0, atol=1e-6)


def test_every_primitive_that_an_analysis_knows_has_a_case():
    x, used = np.zeros(SIZE), set()
    for case in CASES.values():
        jaxprs = jax.make_jaxpr(case)(x), jax.make_jaxpr(along(flat(case)))(x, x)
        used |= {e.primitive.name for jaxpr in jaxprs for e in nested_equations(jaxpr.eqns)}
    known = {*degree._LINEAR, *operations.PRODUCTS, *rearranging.MOVES, *propagation._RULES}
    known |= operations.INDEXING | operations.ON_MATRICES
    in_this_jax = {
        p.name for m in (lax, lax.linalg) for p in vars(m).values() if isinstance(p, Primitive)
    }
    assert known & in_this_jax <= used


def test_a_function_applied_in_place_is_no_polynomial():
    assert degree_of(lambda x: x.at[:2].apply(jnp.cos)) == np.inf


@pytest.mark.parametrize("function", [lambda x: x[::-1], lambda x: 2 * x], ids=["move", "product"])
def test_an_unknown_parameter_gets_the_cautious_answer(function):
    closed = jax.make_jaxpr(function)(np.zeros(SIZE))
    closed.eqns[-1].params["of_a_later_version"] = 1
    code, constants = Code.of(closed)
    assert degree.degrees(code, [0] * len(constants) + [1]) == [np.inf]
    seed = Known((SIZE,), inputs=sp.eye_array(SIZE, dtype=bool, format="csr"))
    assert propagation.Propagation().run(closed, [seed])[0].inputs.toarray().all()
