"""Batches, devices and compilation."""

import gc
import socket
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from benchmarks.workloads import WORKLOADS
from jaxcon.batching.pool import pooled
from jaxcon.staging.stages import Stages
from tests.support import ALL_SOLVERS, close, converged, output_of, posix_signals, python, sampled


def clipped(target, limit=1.0):
    return jc.minimize(
        lambda x: jnp.sum(jnp.cosh(x - target)), jnp.zeros(2), domain=jc.Interval(-limit, limit)
    )


@pytest.mark.parametrize("route", ["native", "xla"])
def test_lanes_are_refilled_in_order_whatever_each_problem_takes(route):
    def count_up(limit):
        return pooled(
            Stages.of(
                lambda: (0, 0),
                lambda s: s[0] < limit,
                lambda s: (s[0] + 1, s[1] + s[0]),
                lambda s: s[1],
            )
        )

    limits = np.random.default_rng(0).geometric(0.1, 1500) - 1
    with jc.backend(route):
        np.testing.assert_array_equal(jax.vmap(count_up)(limits), limits * (limits - 1) // 2)


def test_no_answer_depends_on_its_neighbours():
    workload, size = WORKLOADS["half_disk"], 248
    solve, data = jax.jit(jax.vmap(workload.solve)), workload.data(size)
    mixed = converged(solve(data))
    for k in range(size):
        among_copies = solve(np.tile(data[k], (size, 1)))
        assert among_copies.steps[k] == mixed.steps[k]
        np.testing.assert_array_equal(among_copies.x[k], mixed.x[k])


def test_nested_single_and_empty_vmaps():
    targets, limits = np.random.default_rng(0).normal(size=(5, 2)), np.array([0.2, 0.5, 1.0])
    grid = jax.vmap(jax.vmap(clipped, (0, None)), (None, 0))(targets, limits)
    close(converged(grid).x, np.clip(targets, -limits[:, None, None], limits[:, None, None]))
    close(jax.vmap(clipped)(targets[:1]).x, np.clip(targets[:1], -1, 1))
    assert jc.batch(clipped)(targets[:0]).x.shape == (0, 2)


@pytest.mark.parametrize("chunk_size", [None, 64])
def test_batch_keeps_order_and_compiles_once_for_any_size(chunk_size, capsys):
    chex.clear_trace_counter()
    solve = chex.assert_max_traces(clipped, n=1)
    batched = jc.batch(solve, in_axes=(1, None), chunk_size=chunk_size, progress=True)
    for size in (301, 7, 1000):
        targets = np.random.default_rng(size).normal(size=(2, size))
        solution = converged(batched(targets, 0.5))
        close(solution.x, np.clip(targets.T, -0.5, 0.5))
    assert isinstance(solution.x, jax.Array)
    assert "1000/1000" in capsys.readouterr().err


def test_batch_takes_pytrees_and_keys_and_can_be_differentiated():
    def draw(key, scale):
        return {"value": scale["s"] * jax.random.normal(key), "key": jax.random.fold_in(key, 1)}

    args = jax.random.split(jax.random.key(0), 9), {"s": jnp.arange(9.0)}
    found, expected = jc.batch(draw, chunk_size=4)(*args), jax.vmap(draw)(*args)
    close(found["value"], expected["value"])
    assert (found["key"] == expected["key"]).all()
    close(jax.grad(lambda x: jc.batch(jnp.sin)(x).sum())(jnp.arange(3.0)), np.cos(np.arange(3)))


@posix_signals
def test_ctrl_c_stops_a_batch_and_leaves_it_usable():
    code = """
import os, signal, threading, jax, numpy as np, jaxcon as jc
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
calls = []
def interrupt(x):
    calls.append(x)
    if len(calls) == 3:
        os.kill(os.getpid(), signal.SIGINT)
    return x
def call_back(x):
    return jax.pure_callback(interrupt, x, x, vmap_method="expand_dims")
batched = jc.batch(call_back, chunk_size=1)
try:
    batched(np.arange(100_000.0))
except KeyboardInterrupt:
    print(len(calls) < 1000, not any("jaxcon" in t.name for t in threading.enumerate()))
print(batched(np.arange(3.0)))
"""
    assert output_of(python(code)).split("\n")[:2] == ["True True", "[0. 1. 2.]"]


def test_ctrl_c_while_a_worker_starts_leaves_no_chunk_running(monkeypatch):
    """A pool records a thread only after starting it, so it would not wait for this one."""
    running, began, stopped = [], threading.Event(), threading.Event()
    start = threading.Thread.start

    def start_then_interrupt(thread):
        start(thread)
        if "jaxcon" in thread.name:
            began.wait(1)
            raise KeyboardInterrupt

    def linger(x):
        running.append(x)
        began.set()
        stopped.wait(1)
        return running.pop()

    batched = jc.batch(lambda x: jax.pure_callback(linger, x, x, vmap_method="expand_dims"))
    monkeypatch.setattr(threading.Thread, "start", start_then_interrupt)
    with pytest.raises(KeyboardInterrupt):
        batched(np.arange(8.0))
    left_running = len(running)
    stopped.set()
    assert left_running == 0


@pytest.fixture
def compilations():
    events = []

    def listener(name, duration, **_):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield events
    jax.monitoring.unregister_event_duration_listener(listener)


def test_new_numbers_and_fresh_closures_neither_recompile_nor_leak(compilations):
    traces = []

    def solve(target):
        def fun(x, weight):
            traces.append(None)
            return weight * (x - target) ** 2 + jax.nn.softplus(0 * x)

        return jc.minimize(fun, 0.5, (1 + target,), domain=jc.Interval(-1, 1 + target))

    solve(0.0)
    assert len(traces) == 1
    assert compilations
    compilations.clear()
    sizes = []
    for target in np.linspace(0, 1, 1000).tolist():
        close(solve(target).x, target)
        if len(traces) in (500, 1000):
            gc.collect()
            sizes.append(len(gc.get_objects()))
    assert not compilations
    assert sizes[1] < 1.05 * sizes[0]


def test_the_cache_tells_apart_functions_that_differ_only_in_a_custom_derivative():
    def solve(centre):
        fun = jax.custom_jvp(lambda x: 0 * x)
        fun.defjvps(lambda dx, _, x: 2 * (x - centre) * dx)
        return jc.check_kkt(fun, 1.0).satisfied

    assert [bool(solve(centre)) for centre in (1.0, 2.0)] == [True, False]


@pytest.mark.parametrize("name", ALL_SOLVERS)
def test_lowers_for_accelerators_with_its_derivative(name):
    general = name not in ("default", "kuhn_tucker", "newton", "lbfgs")

    def loss(target):
        solution = jc.minimize(
            lambda x: jnp.sum((x - target) ** 4),
            jnp.zeros(40, "float32"),
            domain=jc.Interval(-1, 1),
            constraints=[jc.Equality(jnp.sum), jc.Ball()] if general else (),
            solver=ALL_SOLVERS[name],
        )
        return solution.x.sum() + solution.fun

    program = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    text = jax.export.export(program, platforms=["cuda", "tpu"])(
        jnp.zeros((8, 40), "float32")
    ).mlir_module()
    assert "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


ON_A_MESH = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if len(sys.argv) > 3:
    address = sys.argv[3]
    jax.distributed.initialize(address, 2, int(sys.argv[4]), coordinator_bind_address=address)
import jaxcon as jc
from benchmarks.workloads import WORKLOADS
workload, mesh = WORKLOADS["half_disk"], jax.make_mesh((jax.device_count(),), ("any",))
np.save(sys.argv[2], jc.batch(workload.solve, mesh=mesh, chunk_size=200)(workload.data(501)).x)
"""


def test_equal_answers_on_one_device_four_devices_and_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    files = [tmp_path / f"{k}.npy" for k in range(3)]
    processes = [
        python(ON_A_MESH, 4, files[0]),
        *(python(ON_A_MESH, 2, files[k + 1], address, k) for k in (0, 1)),
    ]
    try:
        workload = WORKLOADS["half_disk"]
        expected = converged(jc.batch(workload.solve)(workload.data(501))).x
        for process, file in zip(processes, files, strict=True):
            output_of(process)
            close(np.load(file), expected, 1e-12)
    finally:
        for process in processes:
            process.kill()


def test_devices_do_not_communicate():
    code = """
import jax, numpy as np, jaxcon as jc
from benchmarks.workloads import WORKLOADS
batched = jc.batch(WORKLOADS["savings"].solve, mesh=jax.make_mesh((2, 2), ("a", "b")))
print(jax.jit(batched).lower(WORKLOADS["savings"].data(64)).compile().as_text())
"""
    text = output_of(python(code, JAX_NUM_CPU_DEVICES="4"))
    assert "num_partitions=4" in text
    assert not any(
        name in text for name in ("all-reduce", "all-gather", "all-to-all", "collective-permute")
    )


@pytest.mark.parametrize(("kind",), sampled([("Auto",), ("Explicit",)], lambda k: k == "Explicit"))
def test_a_batch_inside_set_mesh(kind):
    code = """
import sys, jax, jax.numpy as jnp, numpy as np, jaxcon as jc
mesh = jax.make_mesh((2, 2), ("a", "b"), (jax.sharding.AxisType[sys.argv[1]],) * 2)
jax.set_mesh(mesh)
limit, targets = jnp.array(2.0), np.arange(7.0)
def clipped(target, limit):
    return jc.minimize(lambda x: (x - target) ** 2, 0.0, domain=jc.Interval(0, limit)).x
shared = jc.batch(clipped, in_axes=(0, None))
closed = jc.batch(lambda target: clipped(target, limit), mesh=mesh)
for found in shared(targets, limit), closed(targets), jax.jit(shared)(targets, 2.0):
    print(np.allclose(found, targets.clip(0, 2), atol=1e-4))
"""
    assert output_of(python(code, kind, JAX_NUM_CPU_DEVICES="4")).split() == ["True"] * 3


def test_large_batches_finish():
    """Batched LAPACK calls inside a loop can hang XLA's CPU runtime at these sizes."""
    code = """
import jax, jax.numpy as jnp, numpy as np, jaxcon as jc
jax.config.update("jax_enable_x64", True)
from benchmarks.workloads import WORKLOADS
unicycle, mesh = WORKLOADS["unicycle"], jax.make_mesh((2,), ("cpu",))
print(jc.batch(unicycle.solve, mesh=mesh, chunk_size=128)(unicycle.data(256)).success.mean())
def wide(target):
    def fun(x):
        return jnp.sum(jnp.cosh(jnp.cumsum(x) - target))
    return jc.minimize(fun, jnp.zeros(48), domain=jc.HalfLine(0))
print(jax.jit(jax.vmap(wide))(np.random.default_rng(0).normal(size=(256, 48))).success.mean())
"""
    rates = output_of(python(code, JAX_NUM_CPU_DEVICES="2")).split()
    assert [float(rate) >= 0.99 for rate in rates] == [True, True]


@pytest.mark.parametrize("name", sampled(zip(WORKLOADS), lambda name: name in ("hs71", "peak_fit")))
def test_workloads_converge_in_float32(name):
    workload = WORKLOADS[name]
    assert jax.jit(jax.vmap(workload.solve))(np.float32(workload.data(200))).success.mean() >= 0.98
