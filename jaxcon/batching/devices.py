"""Where a chunk of problems runs: on the default device, or split over a mesh."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec


class Placement:
    """The default device."""

    devices = 1

    @property
    def platform(self) -> str:
        return jax.default_backend()

    def workers(self, cores: int) -> int:
        """Chunks in flight: one for each core, or two to keep an accelerator fed."""
        return cores if self.platform == "cpu" else 2

    def split(self, function: Callable[..., Any], mapped: Sequence[bool]) -> Any:
        return function

    def put(self, value: Any, mapped: bool) -> Any:
        return value if mapped else jax.device_put(value)

    def to_host(self, array: Any) -> np.ndarray:
        return np.asarray(array)


class MeshPlacement(Placement):
    """Every device of a mesh. Each runs its own loop, so they never wait for one another."""

    def __init__(self, mesh: Mesh) -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError(
                f"mesh must be a jax.sharding.Mesh, but it is {mesh!r}; see jax.make_mesh."
            )
        self.mesh = Mesh(mesh.devices.reshape(-1), ("problems",))
        self.devices = mesh.size

    @property
    def platform(self) -> str:
        return self.mesh.devices[0].platform

    def workers(self, cores: int) -> int:
        """One, because all processes must launch their chunks in the same order."""
        return 1

    def _spec(self, mapped: bool) -> PartitionSpec:
        return PartitionSpec("problems") if mapped else PartitionSpec()

    def split(self, function: Callable[..., Any], mapped: Sequence[bool]) -> Any:
        specs = tuple(self._spec(m) for m in mapped)
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=specs, out_specs=self._spec(True), check_vma=False
        )

    def put(self, value: Any, mapped: bool) -> Any:
        sharding = NamedSharding(self.mesh, self._spec(mapped))
        if sharding.is_fully_addressable:
            return jax.device_put(value, sharding)
        value = value if isinstance(value, jax.Array) else np.asarray(value)
        value = value if getattr(value, "is_fully_addressable", True) else self.to_host(value)
        return jax.make_array_from_callback(value.shape, sharding, lambda index: value[index])

    def to_host(self, array: Any) -> np.ndarray:
        if getattr(array, "is_fully_addressable", True):
            return np.asarray(array)
        return multihost_utils.process_allgather(array, tiled=True)
