import pytest

from jaxcon.native import machine


@pytest.fixture(params=["host", "avx2"])
def _each_width(request, monkeypatch):
    host = machine.host()
    if request.param == "avx2":
        if "+avx512f" not in host.features:
            pytest.skip("The host's own vectors are no wider.")
        narrower = host._replace(name="haswell", features="")
        monkeypatch.setattr(machine, "host", lambda: narrower)
