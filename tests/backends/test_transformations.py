"""One solve through JAX's transformations in pairs, and through its switches, on both routes."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcon as jc
from tests.support import close, converged, output_of, python, sampled

WEIGHTS, TARGET = np.array([1.0, 2]), np.array([0.6, 1.4])


def solve(target):
    box = jc.Interval(0, 1)
    return jc.minimize(lambda x: WEIGHTS @ (x - target**2) ** 2, jnp.zeros(2), domain=box).x


def exact(target):
    return jnp.clip(target**2, 0, 1)


def nested(function):
    """In another solve's objective, whose answer is then the function's value."""
    return lambda t: jc.minimize(lambda x: jnp.sum((x - function(t)) ** 2), jnp.zeros(2)).x


# Each takes a function from two numbers to two, and gives another.
TRANSFORMATIONS = {
    "jit": jax.jit,
    "vmap": lambda f: lambda t: jax.vmap(f)(jnp.stack([t, t / 2, t])).mean(0),
    "jvp": lambda f: lambda t: jax.jvp(f, (t,), (t,))[1],
    "grad": lambda f: jax.grad(lambda t: f(t) @ t),
    "scan": lambda f: lambda t: lax.scan(lambda c, _: (f(c) / 2 + t / 2, None), t, length=2)[0],
    "cond": lambda f: lambda t: lax.cond(t[0] > 0, f, jnp.negative, t),
    "checkpoint": jax.checkpoint,
    "nested": nested,
}
PAIRS = [
    (outer, inner, route)
    for outer, inner in itertools.product(TRANSFORMATIONS, repeat=2)
    for route in ("native", "xla")
]
QUICK = {("grad", "vmap", "xla"), ("grad", "scan", "native"), ("vmap", "checkpoint", "native")}


@pytest.mark.parametrize(("outer", "inner", "route"), sampled(PAIRS, lambda *row: row in QUICK))
def test_pairs(outer, inner, route):
    def transformed(function):
        return TRANSFORMATIONS[outer](TRANSFORMATIONS[inner](function))(TARGET)

    with jc.backend("auto" if route == "native" else route):
        close(transformed(solve), transformed(exact))


SWITCHES = {
    "debug_nans": lambda: jax.debug_nans(True),
    "debug_infs": lambda: jax.debug_infs(True),
    "disable_jit": jax.disable_jit,
    "checking_leaks": jax.checking_leaks,
    "enable_checks": lambda: jax.enable_checks(True),
    "strict_dtypes": lambda: jax.numpy_dtype_promotion("strict"),
    "strict_ranks": lambda: jax.numpy_rank_promotion("raise"),
    "low_precision": lambda: jax.default_matmul_precision("bfloat16"),
}


@pytest.mark.parametrize(
    ("switch", "route"),
    sampled(
        itertools.product(SWITCHES, ("native", "xla")),
        lambda switch, route: switch in ("debug_nans", "disable_jit") and route == "native",
    ),
)
def test_switches(switch, route):
    with jc.backend(route), SWITCHES[switch]():
        x, slopes = jax.vmap(lambda t: jax.jvp(solve, (t,), (t,)))(jnp.asarray(TARGET[None]))
    close([x[0], slopes[0]], [[0.36, 1], [0.72, 0]])


def test_a_batch_that_shares_an_array_inside_an_objective():
    rows = np.array([[1.0, 2], [2, 1], [1, 1], [0, 2]])

    def misfit(w):
        def inner(row):
            return jc.minimize(lambda x: (jnp.sum((x - w * row) ** 2), w * x), row, has_aux=True)

        found = jax.vmap(inner)(rows)
        return jnp.sum((found.x - 1) ** 2) + jnp.sum(found.aux - w**2 * rows)

    close(converged(jc.minimize(misfit, jnp.ones(2))).x, rows.sum(0) / (rows**2).sum(0))


def test_an_export_for_any_batch_size():
    kind = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 2"), float)
    targets = np.linspace(0, 2, 6).reshape(3, 2)
    close(jax.export.export(jax.jit(jax.vmap(solve)))(kind).call(targets), exact(targets))


@pytest.mark.parametrize("route", ["native", pytest.param("xla", marks=pytest.mark.slow)])
def test_sharded_batches(route):
    code = """
import sys, jax, jax.numpy as jnp, numpy as np, jaxcon as jc
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
jax.config.update("jax_num_cpu_devices", 4)
def solve(target, weight):
    def fun(x):
        total = jax.lax.scan(lambda c, _: (c + target, None), target, length=1)[0]
        return jnp.where(target < 9, x - weight * total / 2, 0) ** 2
    return jc.minimize(fun, target, domain=jc.Interval(0, weight)).x
batch, targets = jax.vmap(solve, (0, None)), np.linspace(-1, 2, 64, dtype="f4")
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2, 2), ("b", "spare"), (kind,) * 2)
    spread = jax.device_put(targets, NamedSharding(mesh, P("b")))
    with jax.set_mesh(mesh):
        program = jax.jit(batch).lower(spread, 2.0).compile()
        may_gather = kind == AxisType.Explicit and sys.argv[1] == "xla"
        print(may_gather or "all-gather" not in program.as_text())
        print(np.allclose(program(spread, 2.0), 2 * targets.clip(0, 1), atol=1e-3))
weights = np.array([1, 2], "f4")
with jax.set_mesh(mesh):
    inner = jax.jit(jax.vmap(batch, (None, 0)))(spread, weights)
    outer = jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None), 1))(spread, weights)
print(np.allclose([inner, outer], np.outer(weights, targets.clip(0, 1)), atol=1e-3))
mapped = jax.shard_map(batch, mesh=mesh, in_specs=(P("b"), P()), out_specs=P("b"))
with jax.set_mesh(mesh):
    slope = jax.jit(jax.grad(lambda weight: mapped(spread, weight).sum()))(2.0)
print(np.isclose(slope, targets.clip(0, 1).sum(), 1e-3))
"""
    assert output_of(python(code, route, JAXCON_BACKEND=route)).split() == ["True"] * 6


def test_a_compiled_program_runs_in_a_new_process(tmp_path):
    from jax.experimental.serialize_executable import serialize

    path = tmp_path / "program"
    path.write_bytes(pickle.dumps(serialize(jax.jit(solve).lower(TARGET).compile())))
    code = """
import pickle, sys, jax, numpy as np, jaxcon
from jax.experimental.serialize_executable import deserialize_and_load
jax.config.update("jax_enable_x64", True)
print(*deserialize_and_load(*pickle.load(open(sys.argv[1], "rb")))(np.array([0.5, 2])))
"""
    close(np.array(output_of(python(code, path)).split(), float), [0.25, 1])
