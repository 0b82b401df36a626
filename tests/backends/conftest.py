import pytest

from benchmarks.ptx import on_device
from jaxcon.native import machine


@pytest.fixture(params=["host", "avx2"])
def _each_width(request, monkeypatch):
    _with_vectors(request.param, monkeypatch)


def _with_vectors(kind, monkeypatch):
    host = machine.host()
    if kind == "avx2":
        if "+avx512f" not in host.features:
            pytest.skip("The host's own vectors are no wider.")
        narrower = host._replace(name="haswell", features="")
        monkeypatch.setattr(machine, "host", lambda: narrower)


@pytest.fixture
def launches():
    """The native route is a CUDA device's, whose PTX is executed here."""
    with on_device() as made:
        yield made


@pytest.fixture(params=["host", "avx2", "ptx"])
def target(request, monkeypatch):
    _with_vectors(request.param, monkeypatch)
    if request.param == "ptx":
        request.getfixturevalue("launches")
    return request.param
