from types import SimpleNamespace

import jax
import pytest

from jaxcon.driver import reach
from jaxcon.driver.searches import direct
from jaxcon.staging.task import Chain


@pytest.fixture
def _alone(monkeypatch):
    """With no robust solver to hide a try that fails."""
    jax.clear_caches()
    monkeypatch.setattr(direct, "Chain", SimpleNamespace(of=lambda first, *_: Chain.of(first)))
    monkeypatch.setattr(reach, "is_eager", lambda _: False)
    yield
    jax.clear_caches()
