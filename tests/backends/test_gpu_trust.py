"""The self-check that comes before the first launch on a GPU."""

import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest

import jaxcon as jc
from jaxcon import _gpu_trial
from jaxcon.batching import routes, trust
from jaxcon.caching import store
from jaxcon.native import cuda
from tests.backends.test_cuda import clipped, for_cuda
from tests.support import close, converged

PASSES = "print('passed')"


def gpu(kind="A100", number=0):
    client = SimpleNamespace(platform_version="cuda 13000")
    return SimpleNamespace(device_kind=kind, local_hardware_id=number, client=client)


@pytest.fixture
def doubt(monkeypatch):
    """What a new process would conclude, with this program for its trial."""
    monkeypatch.setattr(trust, "has_gpu", lambda: True)
    monkeypatch.setattr(trust, "_local_gpus", lambda: [gpu()])
    monkeypatch.setattr(jax, "__version__", "0.11.0")
    monkeypatch.setattr(routes, "_warned", set())
    monkeypatch.delenv("JAXCON_GPU_CHECK", raising=False)

    def of(program):
        monkeypatch.setattr(trust, "TRIAL", ("-c", program))
        trust.distrust.cache_clear()
        return trust.distrust()

    yield of
    trust.distrust.cache_clear()


@pytest.mark.usefixtures("launches")
def test_the_trial_tells_a_right_kernel_from_a_wrong_one(monkeypatch):
    _gpu_trial.compare(jax.devices()[0])
    monkeypatch.setattr(cuda, "_open_problems", lambda status: (0 * status, 0))  # No second link.
    with pytest.raises(ValueError, match="`status` is wrong"):
        _gpu_trial.compare(jax.devices()[0])


def test_a_failure_warns_once_and_leaves_it_to_xla(doubt):
    assert "exit status" in doubt("import os; os.abort()")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert all(cuda.TARGET not in for_cuda(clipped, target) for target in (1.0, 2.0))
    assert ["exit status" in str(warning.message) for warning in caught] == [True]
    with jc.backend("native"), pytest.raises(RuntimeError, match="exit status"):
        for_cuda(clipped, 1.0)
    close(converged(clipped(2.0)).x, 1)


def test_the_cause_is_the_trials_own_error(doubt):
    reason = doubt("import jax; jax.jit(lambda x: x @ x)(jax.numpy.ones((2, 3)))")
    assert "(TypeError: dot_general" in reason


def test_a_pass_is_remembered_for_its_device_driver_and_plugin(doubt, monkeypatch, tmp_path):
    marks = tmp_path / "marks"
    program = f"open({str(marks)!r}, 'a').write('x'); {PASSES}"
    monkeypatch.setenv("JAXCON_CACHE_DIR", str(tmp_path / "cache"))

    def trials():
        store.in_memory.cache_clear()
        assert doubt(program) is None
        return len(marks.read_text())

    assert [trials(), trials()] == [1, 1]
    changes = {"_local_gpus": [gpu("H100")], "_driver": (1, ""), "_versions": {"JAX": "0.10.0"}}
    for count, (name, value) in enumerate(changes.items(), 2):
        monkeypatch.setattr(trust, name, lambda value=value: value)
        assert [trials(), trials()] == [count, count]
    monkeypatch.setenv("JAXCON_GPU_CHECK", "again")
    assert trials() == 5


def test_unknown_versions_are_refused_unless_the_check_is_skipped(doubt, monkeypatch):
    monkeypatch.setattr(trust.metadata, "version", lambda _: "0.7.2")
    assert "against jax-cuda12-pjrt 0.7.2" in doubt(PASSES)
    monkeypatch.setattr(jax, "__version__", "1.0.0")
    assert "against JAX 1.0.0" in doubt(PASSES)
    monkeypatch.setenv("JAXCON_GPU_CHECK", "skip")
    assert doubt("raise SystemExit(1)") is None
    monkeypatch.setenv("JAXCON_GPU_CHECK", "no")
    with pytest.raises(ValueError, match="JAXCON_GPU_CHECK is 'no'"):
        doubt(PASSES)


@pytest.mark.parametrize(("visible", "opened"), [("", "1"), ("4, GPU-5f,6", "GPU-5f")])
def test_the_trial_sees_only_this_processes_gpu(doubt, monkeypatch, visible, opened):
    monkeypatch.setattr(trust, "_local_gpus", lambda: [gpu(number=1)])
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert doubt("import os; exit(os.environ['CUDA_VISIBLE_DEVICES'])").endswith(f"({opened})")


def test_the_trial_imports_as_this_process_does(doubt, monkeypatch, tmp_path):
    """Python ignores a `Path`, and prefers its own library to a stale package beside jaxcon."""
    (tmp_path / "pathlib.py").write_text("raise ImportError")
    monkeypatch.setattr(sys, "path", [*sys.path, Path("src")])
    monkeypatch.setattr(trust, "__file__", str(tmp_path / "jaxcon" / "batching" / "trust.py"))
    assert doubt(f"import pathlib; {PASSES}") is None


def test_a_gpu_that_admits_one_process_is_checked_in_this_one(doubt, monkeypatch):
    """The real trial finds no device, as it does there."""
    real, checked = "import runpy; runpy.run_module('jaxcon._gpu_trial', run_name='__main__')", []
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    monkeypatch.setattr(_gpu_trial, "compare", checked.append)
    assert doubt(real) is None and checked == [gpu()]
    monkeypatch.setattr(_gpu_trial, "compare", lambda _: 1 / 0)
    assert "ZeroDivisionError" in doubt("print('unavailable')")
    monkeypatch.setattr(_gpu_trial, "compare", checked.append)
    assert "ZeroDivisionError" in doubt("print('unavailable')")  # It would spoil this process too.


@pytest.mark.parametrize("trial", [PASSES, "1 / 0"])
def test_several_processes_all_take_xla_whatever_their_checks_would_say(doubt, monkeypatch, trial):
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    assert "JAXCON_GPU_CHECK=once" in doubt(trial)


def test_several_processes_that_ask_for_kernels_get_them_or_an_error(doubt, monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    monkeypatch.setenv("JAXCON_GPU_CHECK", "once")
    assert doubt(PASSES) is None
    with pytest.raises(RuntimeError, match=r"ZeroDivisionError.*Unset JAXCON_GPU_CHECK"):
        doubt("1 / 0")


def test_a_process_that_cannot_build_kernels_does_not_leave_the_others(monkeypatch):
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    monkeypatch.setattr(trust, "has_gpu", lambda: True)
    monkeypatch.setenv("JAXCON_GPU_CHECK", "skip")
    with pytest.raises(RuntimeError, match=r"no llvmlite.*Unset JAXCON_GPU_CHECK"):
        routes.fall_back(ImportError("no llvmlite"), "auto")
