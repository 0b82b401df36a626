"""The kernels for a CUDA device, checked without one."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcon as jc
from benchmarks.workloads import WORKLOADS
from jaxcon import _gpu_trial
from jaxcon.batching import routes, trust
from jaxcon.native import cuda
from jaxcon.native.derived import DERIVED
from tests.backends.harness import assert_same, natively
from tests.backends.simulated_gpu import simulate
from tests.support import close, converged, sampled


def clipped(target, limit=1.0):
    return jc.minimize(lambda x: jnp.cosh(x - target), 0.0, domain=jc.Interval(-limit, limit))


def for_cuda(function, *args):
    traced = jax.jit(lambda *args: function(*args)).trace(*args)
    return traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("name", "dtype"),
    sampled(
        [(name, dtype) for name in WORKLOADS for dtype in ("float32", "float64")],
        lambda *case: case in (("hs71", "float32"), ("portfolio", "float64")),
    ),
)
def test_a_simulated_grid_solves_the_workloads(name, dtype, monkeypatch):
    workload = WORKLOADS[name]
    data = workload.data(131).astype(dtype)
    data[[5, 130]] = np.nan
    expected = jax.jit(jax.vmap(workload.solve))(data)
    simulate(monkeypatch)
    found = jax.jit(jax.vmap(workload.solve))(data)
    assert np.flatnonzero(~found.success).tolist() == [5, 130]
    close(found.status, expected.status)
    tol = 100 * found.tol[0]
    assert np.isclose(found.fun, expected.fun, tol, tol, equal_nan=True).mean() >= 0.97


def test_nested_batches_derivatives_and_a_grid_smaller_than_the_batch(monkeypatch):
    simulate(monkeypatch)
    monkeypatch.setattr(cuda, "_MOST_THREADS", 128)
    targets, limits = np.linspace(-2, 2, 100), np.array([0.5, 1.0, 1.5])
    both = jax.value_and_grad(lambda target, limit: clipped(target, limit).x)
    x, slope = jax.jit(jax.vmap(jax.vmap(both, (0, None)), (None, 0)))(targets, limits)
    close(x, targets.clip(-limits[:, None], limits[:, None]))
    close(slope, abs(targets) < limits[:, None])


def test_flags_empty_arrays_and_one_problem(monkeypatch):
    simulate(monkeypatch)
    flags, none = np.array([[True, False, True]]), np.zeros((1, 0))
    found = natively(lambda flags, none: (~flags, none, flags.sum() + none.sum()), flags, none)
    assert_same(found, (~flags, none, np.array([2.0])))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_elementary_functions_need_no_library(dtype, monkeypatch):
    special = [0, -0.0, 1, -1, 2, -3, 0.5, 1e-20, 80, 1e5, np.inf, -np.inf, np.nan]
    x = np.r_[np.repeat(special, 13), np.random.default_rng(0).normal(size=200) * 3].astype(dtype)
    y = np.r_[np.tile(special, 13), np.random.default_rng(1).normal(size=200) * 3].astype(dtype)
    names = [*(n for n in DERIVED if n != "atan2"), "exp", "expm1", "log", "log1p", "tanh", "sin"]

    def everything(x, y):
        return {n: getattr(lax, n)(x) for n in names} | {"atan2": lax.atan2(x, y), "pow": x**y}

    with np.errstate(all="ignore"):
        wide, inverse = x.astype(float), {"asin", "acos", "atan", "asinh", "acosh", "atanh"}
        expected = {n: getattr(np, "arc" + n[1:] if n in inverse else n)(wide) for n in names}
        expected |= {"atan2": np.arctan2(wide, y), "pow": wide**y}
        expected = {name: values.astype(dtype) for name, values in expected.items()}
    simulate(monkeypatch)
    assert_same(natively(everything, x, y), expected, roundings=64)


def test_which_programs_get_a_kernel():
    solve, targets = jax.vmap(clipped), np.zeros(1000)
    assert cuda.TARGET not in for_cuda(solve, targets)  # There is no device to check it on.
    exported = jax.export.export(jax.jit(solve), platforms=["cuda"])(targets)
    assert cuda.TARGET not in exported.mlir_module()
    with jc.backend("native"):
        program = for_cuda(solve, targets)
        assert program.count(cuda.TARGET) == 2 and "while" not in program
        with pytest.raises(NotImplementedError, match="`erf` has no rule for a GPU"):
            for_cuda(lambda t: jc.minimize(lambda x: lax.erf(x - t) ** 2, 0.0), 1.0)


@pytest.fixture
def _with_a_gpu(monkeypatch):
    monkeypatch.setattr(trust, "has_gpu", lambda: True)
    monkeypatch.setattr(trust, "CHECKED_JAX", [".".join(jax.__version__.split(".")[:2])])
    monkeypatch.setattr(routes, "_warned", set())
    trust.distrust.cache_clear()
    yield
    trust.distrust.cache_clear()


@pytest.mark.usefixtures("_with_a_gpu")
def test_the_cost_rule_leaves_few_large_problems_to_xla(monkeypatch):
    monkeypatch.setattr(trust, "TRIAL", ("-c", "print('passed')"))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    def route(size, problems):
        def solve(target):
            return jc.minimize(lambda x: jnp.cosh(x - target).sum() * jnp.cosh(x).sum(), target)

        return jc.routes(jax.vmap(solve), np.ones((problems, size)))[0].name

    cases = (2, 4), (60, 4), (60, 10_000), (2_000, 10_000)
    assert [route(*case) for case in cases] == ["native", "xla", "native", "xla"]


@pytest.mark.usefixtures("_with_a_gpu")
@pytest.mark.parametrize(
    ("setting", "value", "reason"),
    [
        ("TRIAL", trust.TRIAL, "self-check"),  # The real one, which finds no device.
        ("TRIAL", ("-c", "import os; os.abort()"), "exit status"),
        ("CHECKED_JAX", (), "not been checked against JAX"),
    ],
)
def test_a_failed_self_check_warns_once_and_leaves_it_to_xla(setting, value, reason, monkeypatch):
    monkeypatch.setattr(trust, setting, value)
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert all(cuda.TARGET not in for_cuda(clipped, target) for target in (1.0, 2.0))
    assert [reason in str(warning.message) for warning in caught] == [True]
    with jc.backend("native"), pytest.raises(RuntimeError, match=reason):
        for_cuda(clipped, 1.0)
    close(converged(clipped(2.0)).x, 1)


@pytest.mark.slow
def test_the_self_check_tells_a_right_kernel_from_a_wrong_one(monkeypatch):
    simulate(monkeypatch)
    _gpu_trial.compare(jax.devices()[0])
    monkeypatch.setattr(cuda.Device, "field", lambda *_: "1")  # It solves nothing.
    jax.clear_caches()
    with pytest.raises(SystemExit, match="differ from XLA's"):
        _gpu_trial.compare(jax.devices()[0])
