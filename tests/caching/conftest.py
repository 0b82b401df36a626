import pytest

from jaxcon.batching import cache
from jaxcon.caching import store
from jaxcon.native import machine
from jaxcon.staging import links


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCON_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


class Process:
    """Stands for a process, and counts its work."""

    def __init__(self):
        self.traced = self.compiled = 0

    def restart(self):
        for memory in (cache._compiled, store.in_memory, links.recent_traces):
            memory.cache_clear()
        self.traced = self.compiled = 0


@pytest.fixture
def process(monkeypatch):
    process, staged, compile_text = Process(), links.staged, machine.compile_text

    def tracing(work):
        process.traced += 1
        return staged(work)

    def compiling(*args):
        process.compiled += 1
        return compile_text(*args)

    monkeypatch.setattr(links, "staged", tracing)
    monkeypatch.setattr(machine, "compile_text", compiling)
    process.restart()
    return process
