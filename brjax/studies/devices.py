"""Spreading a block of data sets over every device of every host."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from brjax.core.compiled import call_compiled, call_with_fallback
from brjax.core.keys import as_key, key_argument
from brjax.core.method import Method
from brjax.numerics import trees
from brjax.studies.scenario import DataSets, Outcomes, Scenario

_AXIS = "replicates"


class Blocks:
    """Runs a scenario's data sets `size` at a time. Every host receives every result."""

    def __init__(self, scenario: Scenario, seed: int, per_device: int, threads: int) -> None:
        self.size, self.threads = per_device * jax.device_count(), threads
        self._settings = (jax.tree.map(_on_host, scenario), per_device)
        self._key = np.asarray(jax.random.key_data(as_key(key_argument(seed))))
        self._first = jax.tree.map(np.asarray, call_compiled(_first, self._settings[:1], self._key))

    def draw(self, start: int) -> DataSets:
        return call_compiled(_draw, self._settings, self._key, np.int32(start))

    def fit(self, method: Method, start: int, data: DataSets) -> Outcomes:
        arrays = (self._key, np.int32(start), data, self._first)
        outcomes = call_with_fallback(_fit, (*self._settings, method), *arrays)
        return Outcomes(*map(np.asarray, outcomes))


def share_from_first_host(read: Callable[[], bytes]) -> bytes:
    """What the first host reads, on all hosts: they need share no file system."""
    if jax.process_count() == 1:
        return read()
    from jax.experimental.multihost_utils import broadcast_one_to_all

    content = np.frombuffer(read() if jax.process_index() == 0 else b"", np.uint8)
    padded = np.zeros(int(broadcast_one_to_all(np.int32(len(content)))), np.uint8)
    padded[: len(content)] = content
    return np.asarray(broadcast_one_to_all(padded), np.uint8).tobytes() if len(padded) else b""


def _on_host(leaf: Any) -> Any:
    """NumPy arrays go to every device, where a JAX array would be tied to one."""
    return np.asarray(leaf) if isinstance(leaf, jax.Array) and jax.device_count() > 1 else leaf


def _first(scenario: Scenario, key: Array) -> Any:
    return trees.take(scenario.draw(as_key(key), jnp.zeros(1, jnp.int32)).y, 0)


def _draw(scenario: Scenario, per_device: int, key: Array, start: Array) -> DataSets:
    def draw(indices: Array) -> Any:
        data = scenario.draw(as_key(key), indices)
        return data[:2], data[2:]

    sharded, gathered = _on_devices(draw, _indices(start, per_device))
    return DataSets(*sharded, *gathered)


def _fit(
    fallback: bool, scenario: Scenario, per_device: int, method: Method, *arrays: Any
) -> Outcomes:
    key, start, data, first = arrays

    def fit(indices: Array, data: DataSets) -> Any:
        return None, scenario.fit(fallback, method, as_key(key), indices, data, first)

    return _on_devices(fit, _indices(start, per_device), data)[1]


def _indices(start: Array, per_device: int) -> Array:
    return start + jnp.arange(per_device * jax.device_count(), dtype=jnp.int32)


def _on_devices(function: Callable[..., tuple[Any, Any]], *arrays: Any) -> tuple[Any, Any]:
    """Split the leading axis. The function's first result stays sharded; its second is gathered."""
    if jax.device_count() == 1:
        return function(*arrays)

    def local(*arrays: Any) -> tuple[Any, Any]:
        sharded, gathered = function(*arrays)
        return sharded, jax.lax.all_gather(gathered, _AXIS, tiled=True)

    split, mesh = PartitionSpec(_AXIS), Mesh(np.array(jax.devices()), (_AXIS,))
    specs = (split, PartitionSpec())
    return jax.shard_map(local, mesh=mesh, in_specs=split, out_specs=specs, check_vma=False)(
        *arrays
    )
