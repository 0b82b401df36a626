import gc
import os
from importlib.metadata import version
from pathlib import Path

# The tests are bound by compilation, not by running, so compile with the least effort.
QUICK_COMPILE = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if version("jaxlib").startswith("0.10."):
    QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ["XLA_FLAGS"] = f"{QUICK_COMPILE} {os.environ.get('XLA_FLAGS', '')}"
os.environ["MPLBACKEND"] = "Agg"
os.environ["JAXCON_CACHE_DIR"] = ""
os.environ["JAXCON_QUIET"] = "1"
# Tracing makes millions of objects, and the collector would keep scanning them.
gc.set_threshold(200_000, 20, 50)

import jax  # noqa: E402
import pytest  # noqa: E402

from jaxcon.caching import store  # noqa: E402
from jaxcon.native import machine  # noqa: E402
from jaxcon.staging import links  # noqa: E402

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def _least_effort(request, monkeypatch):
    """LLVM's too, except in the tests of the native route itself and of the benchmark sets."""
    if request.path.parent.name != "backends" and request.path.name != "test_cutest.py":
        monkeypatch.setattr(machine, "EFFORT", 0)


@pytest.fixture(autouse=True)
def _nothing_remembered():
    """A test may patch jaxcon's own code, which the cache takes to be fixed."""
    store.in_memory.cache_clear()
    links.recent_traces.cache_clear()


@pytest.fixture(autouse=True, scope="package")
def _release_compiled_programs():
    yield
    jax.clear_caches()


def pytest_collection_modifyitems(items):
    """A check that repeats for each solver runs in `make test` with the default ones only."""
    others = {"log", "inverse", "kuhn_tucker", "newton", "lbfgs", "augmented"}
    costly = set(Path(__file__).with_name("slow.txt").read_text().splitlines())
    for item in items:
        params = item.callspec.params if hasattr(item, "callspec") else {}
        if item.name in costly or (params.get("name") in others and "title" not in params):
            item.add_marker(pytest.mark.slow)
