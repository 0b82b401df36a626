"""Choosing a route, and what keeps the native one safe."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcon as jc
from benchmarks.workloads import WORKLOADS
from jaxcon.native import machine, runtime
from tests.backends.harness import pooled_call
from tests.backends.test_native_rules import controlled
from tests.support import close, converged, output_of, posix_signals, python, sampled


def nearest(target):
    return jc.minimize(lambda x: jnp.sum(jnp.cosh(x - target)), jnp.zeros_like(target))


def with_fft(target):
    return jc.minimize(
        lambda x: jnp.sum((jnp.fft.fft(x, 512).real[:2] - target) ** 2) + x @ x, target
    )


def test_the_route_can_be_asked_for_and_chosen():
    solve, target = jax.jit(nearest), np.ones(2)
    assert [route.name for route in jc.routes(solve, target)] == ["native"]
    assert runtime.TARGET in solve.lower(target).as_text()
    with jc.backend("xla"):
        assert runtime.TARGET not in solve.lower(target).as_text()
    (route,) = jc.routes(with_fft, target)
    assert route.name == "xla" and "the operation `" in route.reason
    with jc.backend("native"), pytest.raises(NotImplementedError, match="the operation `"):
        with_fft(target)
    with pytest.raises(ValueError, match="Use one of"), jc.backend("llvm"):
        pass


@pytest.mark.parametrize("name", sampled(zip(WORKLOADS), lambda name: name == "half_disk"))
def test_both_routes_find_the_same_answers(name):
    workload, found = WORKLOADS[name], []
    for route in ("native", "xla"):
        with jc.backend(route):
            found.append(converged(jax.jit(jax.vmap(workload.solve))(workload.data(600))).fun)
    assert np.isclose(*found, rtol=1e-7, atol=1e-9).mean() >= 0.99


def test_a_solve_is_one_call_whose_answer_is_the_same_under_a_derivative():
    def solve(target):
        inside = jc.Inequality(lambda x: 1 - x @ x)
        return jc.maximize(lambda x: x @ target, target, domain=jc.HalfLine(0), constraints=inside)

    target, native = np.array([3.0, 4]), jax.jit(solve)
    assert " fusion(" not in native.lower(target).compile().as_text()
    alone, beside = converged(native(target)), jax.jvp(native, (target,), (target,))[0]
    close([*alone.x, alone.fun, *alone.multipliers.constraints], [0.6, 0.8, 5, -2.5])
    jax.tree.map(lambda a, b: close(a, b, 1e-14), alone, beside)


def test_an_export_for_cpu_needs_no_kernel():
    exported = jax.export.export(jax.jit(lambda t: nearest(t).x), platforms=["cpu"])(np.ones(2))
    assert runtime.TARGET not in exported.mlir_module()
    close(exported.call(np.array([1.0, 2])), [1, 2])


def test_kernels_compile_for_other_systems(monkeypatch):
    texts, compile_text = [runtime.handler_text()], machine.compile_text

    def everything(m):
        return controlled(m), m[jnp.int32(m[0, 0])], jnp.exp(m[0, 0]), jnp.sin(m[0, 1]) ** m[0, 2]

    monkeypatch.setattr(
        machine, "compile_text", lambda t, *a: texts.append(t) or compile_text(t, *a)
    )
    with jc.backend("native"):
        both = jax.vmap(lambda m: (pooled_call(lambda: everything(m)), nearest(m[0])))
        jax.jit(both).lower(np.ones((8, 3, 4)))
    assert len(texts) == 4
    del texts[-1]  # The robust solver's is long, and has no other kind of instruction.
    for triple, place, mark in [  # The marks of each one's kind of object file.
        ("aarch64-unknown-linux-gnu", 18, b"\xb7\x00"),
        ("arm64-apple-darwin", 0, b"\xcf\xfa\xed\xfe\x0c"),
        ("x86_64-apple-darwin", 0, b"\xcf\xfa\xed\xfe\x07"),
        ("x86_64-pc-windows-msvc", 0, b"\x64\x86"),
    ]:
        for text in texts if sys.platform != "win32" else ():  # There llvmlite writes only ELF.
            assert compile_text(text, machine.Processor(triple, "", "")).startswith(mark, place)


def test_threads_with_small_stacks_solve_at_once():
    solve, targets = jax.jit(jax.vmap(nearest)), np.random.default_rng(0).normal(size=(8, 200, 40))
    solve(targets[0])
    usual = threading.stack_size(2**18)
    try:
        with ThreadPoolExecutor(4) as pool:
            close(list(pool.map(lambda t: np.asarray(solve(t).x), targets)), targets)
    finally:
        threading.stack_size(usual)


def test_a_kernel_that_was_dropped_from_the_table_is_loaded_again():
    def adding(number):
        return jax.jit(lambda x: pooled_call(lambda: x + number))

    first = adding(-1.0)
    assert first(1.0) == 0
    assert [adding(float(k))(1.0) for k in range(70)] == list(range(1, 71))
    assert len(runtime.runtime()._engines) <= 64
    assert first(2.0) == 1


def test_the_persistent_cache_pairs_each_program_with_its_own_kernel(tmp_path):
    code = """
import sys, jax
from jaxcon.batching.pool import pooled
from jaxcon.staging.stages import Stages
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
for number in map(float, sys.argv[1:]):
    print(jax.jit(lambda x: pooled(Stages.of(lambda: x + number)))(0.0))
"""
    for numbers in (["1.0", "2.0"], ["2.0", "3.0", "1.0"]):
        assert (
            output_of(python(code, *numbers, JAX_COMPILATION_CACHE_DIR=str(tmp_path))).split()
            == numbers
        )
    assert any(tmp_path.iterdir())


def test_without_llvmlite_it_warns_once_and_solves():
    code = """
import sys, warnings
sys.modules["llvmlite"] = None
import jaxcon as jc
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    print(jc.minimize(lambda x: (x - 2) ** 2, 0.0).x, jc.check_kkt(lambda x: x**2, 0.0).satisfied)
print(sum("llvmlite" in str(warning.message) for warning in caught), "matplotlib" in sys.modules)
"""
    assert output_of(python(code)).split() == ["2.0", "True", "1", "False"]


@posix_signals
def test_ctrl_c_stops_work_that_would_take_hours_whatever_other_handlers_exist():
    code = """
import faulthandler, os, signal, threading, time, jax, jax.numpy as jnp, jaxcon as jc
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
@jax.jit
def solve(steps, solves):
    def fun(x):
        return jax.lax.fori_loop(0, steps, lambda _, v: v + jnp.sin(v) * 1e-9, x) ** 2
    return jax.lax.fori_loop(0, solves, lambda _, x: jc.minimize(fun, x + 1).x, 0.0) < 0.1
def interrupt(*counts):
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        try:
            solve(*counts).block_until_ready()
        finally:
            time.sleep(1)
    except KeyboardInterrupt:
        print("stopped", solve(1, 1))
solve(1, 1)
interrupt(2**31 - 1, 1)
for _ in range(5):
    interrupt(0, 2**31 - 1)
faulthandler.register(signal.SIGINT, file=open(os.devnull, "w"), chain=True)
jc.minimize(lambda x: x**2, 1.0)
interrupt(2**31 - 1, 1)
"""
    assert output_of(python(code), timeout=120).split() == ["stopped", "True"] * 7


def test_strict_promotion_does_not_reach_the_xla_routes_factorizations():
    with jc.backend("xla"), jax.numpy_rank_promotion("raise"):
        close(converged(nearest(np.array([1.0, 2]))).x, [1, 2])


def test_a_lone_solve_and_a_batch_in_one_program_each_have_their_route():
    def fit(design):
        return jc.minimize(lambda x: jnp.sum(jnp.cosh(design @ x - 1)), jnp.zeros(300)).x

    for own in (fit, jax.jit(fit)):
        found = jc.routes(lambda d, f=own: (f(d[0]), jax.vmap(f)(d)), np.ones((4, 1000, 300)))
        assert [route.name for route in found] == ["xla", "native"]
