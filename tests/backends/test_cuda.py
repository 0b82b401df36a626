"""The kernels for a CUDA device, checked without one."""

import itertools
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.sharding import AxisType, PartitionSpec

import jaxcon as jc
from benchmarks.gpu_counts import FAMILIES
from benchmarks.ptx import DeviceFault
from benchmarks.ptx.warps import Program
from jaxcon.batching import trust
from jaxcon.batching.pool import pooled
from jaxcon.native import cuda, device_costs
from jaxcon.native.derived import DERIVED
from jaxcon.staging.stages import Stages
from tests.backends.harness import assert_same, natively
from tests.support import close, converged, output_of, python, sampled

FLOATS = "float32", "float64"


def clipped(target, limit=1.0):
    return jc.minimize(lambda x: jnp.cosh(x - target), 0.0, domain=jc.Interval(-limit, limit))


def for_cuda(function, *args):
    traced = jax.jit(lambda *args: function(*args)).trace(*args)
    return traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("name", "dtype"),
    sampled(
        itertools.product(FAMILIES, FLOATS),
        lambda *case: case in (("hs71", "float32"), ("friction_cones", "float64")),
    ),
)
def test_answers_and_gradients_are_the_cpus(name, dtype):
    """Two problems are spoilt, so that the second link runs. The unicycle has several minima."""
    code = """
import sys, numpy as np
from benchmarks.gpu_counts import FAMILIES, disagreement
family = FAMILIES[sys.argv[1]]
data = family.data(40).astype(sys.argv[2])
data[[5, 39]] = np.nan
print(disagreement(family, data).sum())
"""
    process = python(code, name, dtype, JAX_ENABLE_X64=str(dtype == "float64"))
    assert int(output_of(process)) <= (name == "unicycle")


def test_nested_batches_over_several_rounds(launches, monkeypatch):
    monkeypatch.setattr(device_costs, "_MOST_THREADS", 32)
    monkeypatch.setattr(device_costs, "_MOST_SLOTS", 4)
    targets, limits = np.linspace(-2, 2, 100), np.array([0.5, 1.0, 1.5])
    both = jax.value_and_grad(lambda target, limit: clipped(target, limit).x)
    x, slope = jax.jit(jax.vmap(jax.vmap(both, (0, None)), (None, 0)))(targets, limits)
    close(x, targets.clip(-limits[:, None], limits[:, None]))
    close(slope, abs(targets) < limits[:, None])
    assert {launch.threads for launch in launches} == {32}
    assert "ld.global.nc" in launches[0].ptx


def test_a_launch_ends_with_its_budget_and_the_next_goes_on(launches, monkeypatch):
    """Steps of a tenth toward the target take over a hundred to get there."""

    def solve(target):
        slow = jc.Optax(optax.sgd(0.05))
        return jc.minimize(lambda x: (x - target) ** 2, 0.0, solver=slow, max_steps=10**6)

    def longest(budget):
        launches.clear()
        monkeypatch.setattr(device_costs, "_THREAD_WORK", budget)
        found = converged(jax.jit(jax.vmap(lambda t: solve(t)))(targets))
        close(found.x, targets)
        return found.steps, max(launch.longest for launch in launches)

    targets = np.linspace(1, 2, 40)
    jax.clear_caches()
    steps, whole = longest(10**9)
    jax.clear_caches()
    again, cut = longest(20_000)
    assert (steps == again).all() and steps.min() > 100
    assert cut < min(whole / 4, 4 * 20_000)


def test_threads_with_several_problems_keep_their_lanes_busy(launches, monkeypatch):
    """The steps are spread evenly from 1 to 20, so a warp of single problems is half idle."""

    def counted(steps):
        loop = lambda: (0, 1.0), lambda s: s[0] < steps, lambda s: (s[0] + 1, jnp.sin(s[1]))
        return pooled(Stages.of(*loop, lambda state: state[0]))

    steps, shares = np.random.default_rng(0).integers(1, 21, 1024), []
    for threads in (1024, 32):
        launches.clear()
        jax.clear_caches()
        monkeypatch.setattr(device_costs, "_MOST_THREADS", threads)
        close(jax.jit(jax.vmap(counted))(steps), steps)
        shares.append(launches[1].lanes.sum() / launches[1].issued.sum() / 32)
    assert shares[0] < 0.65 and shares[1] > 0.75


@pytest.mark.usefixtures("launches")
def test_flags_empty_arrays_and_one_problem():
    flags, none = np.array([[True, False, True]]), np.zeros((1, 0))
    found = natively(lambda flags, none: (~flags, none, flags.sum() + none.sum()), flags, none)
    assert_same(found, (~flags, none, np.array([2.0])))


@pytest.mark.usefixtures("launches")
@pytest.mark.parametrize("dtype", FLOATS)
def test_subnormal_numbers_are_kept(dtype):
    """NumPy is the reference, since XLA's CPU threads treat them as zero."""
    limits, rng = np.finfo(dtype), np.random.default_rng(0)
    least, edge = limits.smallest_subnormal, math.log(limits.tiny)
    special = [
        0,
        -0.0,
        least,
        -least,
        1000 * least,
        limits.tiny / 3,
        limits.tiny,
        1,
        -1,
        2,
        -3,
        0.5,
    ]
    special += [80, 1e5, edge - 5, 2 * edge, np.inf, -np.inf, np.nan]
    pairs = np.array(list(itertools.product(special, special)))
    x, y = np.r_[pairs, 3 * rng.normal(size=(200, 2))].T.astype(dtype)
    unary = [*(n for n in DERIVED if n != "atan2"), "exp", "expm1", "log", "log1p", "tanh", "sin"]
    unary += ["cos", "sqrt", "sign", "floor", "ceil", "abs", "square", "log2", "exp2"]
    binary = ["atan2", "pow", "add", "multiply", "divide", "maximum", "less", "equal"]

    def everything(xp, x, y):
        found = {n: getattr(xp, n)(x) for n in unary} | {n: getattr(xp, n)(x, y) for n in binary}
        return found | {"shared divisor": xp.stack([x, 0 * x], -1) / y[..., None]}

    found = natively(lambda x, y: everything(jnp, x, y), x, y)
    with np.errstate(all="ignore"):
        for name, exact in everything(np, np.longdouble(x), np.longdouble(y)).items():
            rounded = np.longdouble(exact.astype(found[name].dtype))
            roundings = 1000 if name == "exp2" else 64  # Its argument is scaled first.
            tolerances = {"rtol": roundings * limits.eps, "atol": 4 * np.longdouble(least)}
            ours = np.longdouble(np.asarray(found[name]))
            np.testing.assert_allclose(ours, rounded, **tolerances, err_msg=name)
    assert not np.asarray(found["exp"])[x < 1.5 * edge].any()


@pytest.mark.usefixtures("launches")
def test_a_masked_softmax_in_float32():
    """By symmetry the two logits that count are zero, and the ridge holds the third there."""
    allowed = np.array([True, True, False])

    def solve(start):
        def loss(z):
            p = jax.nn.softmax(jnp.where(allowed, z, -jnp.inf))
            return z @ z + jnp.sum(p * jnp.log(jnp.where(p > 0, p, 1)))

        return jc.minimize(loss, start)

    close(converged(jax.jit(jax.vmap(solve))(np.eye(3, dtype="float32"))).x, 0, 1e-3)


@pytest.mark.usefixtures("launches")
def test_a_tail_that_fades_through_subnormal_numbers_stalls():
    solve = jax.vmap(lambda x: jc.minimize(lambda x: jnp.exp(-x), x, max_steps=2000))
    found = jax.jit(solve)(np.linspace(0, 105, 106, dtype="float32"))
    assert (found.status == jc.Status.STALLED).all() and found.steps.max() < 400


@pytest.mark.parametrize(
    ("instruction", "fault"),
    [
        ("ld.global.b32 %r1, [%rd1+128]", "outside every buffer"),
        ("ld.global.b32 %r1, [%rd1+-4]", "outside every buffer"),
        ("ld.global.b32 %r1, [%rd1+2]", "misaligned"),
        ("st.global.b32 [%rd1], %r1", "a store to an operand"),
        ("ld.global.nc.b32 %r1, [%rd2]", "read-only load"),
        ("st.global.b32 [%rd2], %r1", "another thread has written"),
    ],
)
def test_the_executor_finds_a_bad_address(instruction, fault):
    loads = "ld.param.b64 %rd1, [k_param_0];\nld.param.b64 %rd2, [k_param_1];"
    program = Program(f".entry k(k_param_0, k_param_1)\n{{\n{loads}\n{instruction};\nret;\n}}")
    arrays = [np.zeros(32, np.int32), np.zeros(32, np.int32)]
    with pytest.raises(DeviceFault, match=fault):
        program.launch(arrays, arrays[1:], 1, 32)


def test_which_programs_get_a_kernel():
    solve, targets = jax.vmap(clipped), np.zeros(1000)
    assert cuda.TARGET not in for_cuda(solve, targets)  # There is no device to check it on.
    exported = jax.export.export(jax.jit(solve), platforms=["cuda"])(targets)
    assert cuda.TARGET not in exported.mlir_module()
    with jc.backend("native"):
        program = for_cuda(solve, targets)
        assert program.count(cuda.TARGET) == 2
        with pytest.raises(NotImplementedError, match="`erf` has no rule for a GPU"):
            for_cuda(lambda t: jc.minimize(lambda x: lax.erf(x - t) ** 2, 0.0), 1.0)


@pytest.fixture
def route(monkeypatch):
    """Of a batch, as if there were a GPU."""
    monkeypatch.setattr(trust, "has_gpu", lambda: True)
    monkeypatch.setattr(trust, "distrust", lambda: None)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def of(solve, *shape):
        found = jc.routes(jax.vmap(solve), np.ones(shape))[-1]
        return "native" if found.name == "native" else found.reason

    return of


def test_the_cost_rule_reads_the_batch_and_every_link(route):
    def solve(target):
        return jc.minimize(lambda x: jnp.cosh(x - target).sum() * jnp.cosh(x).sum(), target)

    assert route(solve, 4, 2) == route(solve, 10_000, 30) == "native"
    assert "so few problems" in route(solve, 4, 60)
    assert "too large" in route(solve, 10_000, 120)  # Only the second link has a Hessian.


@pytest.mark.parametrize(
    ("size", "goes_on", "words"),
    [
        (3, lambda k, change: (k < 50) & (change > 1e-9), "native"),
        (300, lambda k, change: (k < 50) & (change > 1e-9), "too large"),
        (3, lambda k, change: (k < 10**7) & (change > 1e-9), "too long"),
        (3, lambda k, change: (k < 50) | (change > 1e-9), "states no limit"),
        (3, lambda k, change: jnp.int32(change < 1e-9) < 1, "states no limit"),
    ],
)
def test_the_cost_rule_reads_loops(route, size, goes_on, words):
    grid = np.linspace(0, 1, size)

    def settled(x):
        def trip(state):
            new = jnp.tanh(state[1] * grid[:, None] * grid + x).mean()
            return state[0] + 1, new, abs(new - state[1])

        return lax.while_loop(lambda s: goes_on(s[0], s[2]), trip, (0, x, 1.0))[1]

    assert words in route(lambda p: jc.least_squares(lambda x: settled(x) - p, 1.0), 100_000)


def test_a_loop_that_is_traced_again_in_shard_map_is_still_the_users(route):
    def solve(p):
        halved = partial(lax.while_loop, lambda v: v > 1, lambda v: v / 2)
        return jc.minimize(lambda x: (x - lax.stop_gradient(halved(x * p))) ** 2, p).x

    mesh, split = jax.make_mesh((1,), ("d",), (AxisType.Auto,)), PartitionSpec("d")
    mapped = jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=split, out_specs=split)
    assert all("states no limit" in own.reason for own in jc.routes(mapped, np.ones(1000)))


@pytest.mark.parametrize(("points", "words"), [(1, "native"), (2_000, "too long")])
def test_the_cost_rule_counts_a_solve_inside_a_step(route, points, words):
    """A step of the search from region to region is a whole solve."""
    grid, shocks = np.linspace(0, 1, 9), np.linspace(0, 1, points)

    def solve(p):
        return jc.minimize(
            lambda x: jnp.interp(x, grid, grid**2) + jnp.cosh(x - p * shocks).mean(), 0.5
        )

    assert words in route(solve, 100_000)


@pytest.mark.parametrize("name", sampled(zip(["cart_pole", "dense_qp"]), lambda _: False))
def test_stages_and_dense_programs_get_kernels(route, name):
    family = FAMILIES[name]
    assert route(family.solve, 2**17, *family.data(1).shape[1:]) == "native"


def test_a_modest_batch_has_a_thread_for_each_problem_and_a_large_one_is_bounded():
    work, memory = (10**4, 10**5, 10**3), device_costs.Memory(30_000, 2_000, 100)
    assert device_costs.grid_for(1_024, work, memory)[:2] == (1_024, 1)
    threads, slots, trips = device_costs.grid_for(10**6, work, memory)
    assert threads * max(memory.scratch, slots * memory.state) <= 2**29 and slots > 1
    assert max(np.multiply(trips, work)) * threads <= 10**10
