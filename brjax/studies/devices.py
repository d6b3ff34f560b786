"""Spreading a block of data sets over every device of every host."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from brjax.core.keys import as_key, key_argument, replicate_keys
from brjax.core.method import Method
from brjax.core.runtime.compiled import call_compiled, identity, planned_memory
from brjax.core.spaces.padding import with_copies
from brjax.numerics import trees
from brjax.numerics.settings import devices
from brjax.numerics.types import PyTree
from brjax.studies.scenario import DataSets, Scenario

_AXIS = "replicates"


class Work(NamedTuple):
    """`function(scenario, *settings, keys, data, first, *arrays)`, for each of some data sets.

    `first` is the study's first response, so that every block is set up alike.
    """

    function: Callable[..., PyTree]
    settings: tuple[Hashable, ...]
    allows_padding: bool = False
    """Whether weightless units may be added, so that scenarios of other sizes share its program."""


class BlockRunner:
    """Runs a scenario's data sets `size` at a time. Every host receives every result."""

    def __init__(
        self, scenario: Scenario, seed: int, replicates: int, per_device: int, padded: int | None
    ) -> None:
        """`padded` is the sample size to which data sets may be padded, or None for no padding."""
        self.scenario, self.replicates = jax.tree.map(_for_any_device, scenario), replicates
        self.size, self._per_device = per_device * len(devices()), per_device
        self._padded = None if padded is None else self.scenario.padded(padded)
        self._key = np.asarray(jax.random.key_data(as_key(key_argument(seed))))
        self._first = trees.take(jax.tree.map(np.asarray, self._draw(0)[1]), 0)

    def draw(self, start: int) -> DataSets:
        return self._draw(start)[0]

    def _draw(self, start: int) -> tuple[DataSets, PyTree]:
        return call_compiled(_draw, (self.scenario, self._per_device), self._key, np.int32(start))

    def run(self, work: Work, start: int, data: DataSets, *arrays: PyTree) -> PyTree:
        """`arrays` have a row for each data set."""
        settings, given = self._call(work, start, data, arrays)
        found = call_compiled(_run, settings, *given)
        return jax.tree.map(np.array, found)

    def identity(self, work: Work, *described: Hashable) -> bytes | None:
        """Return a digest of the users' functions in the work, the scenario, and `described`."""
        settings, given = self._call(work, 0, self.draw(0), ())
        return identity(_run, settings, *given, described=(self.scenario, *described))

    def rerun(self, work: Work, start: int, data: DataSets, rows: np.ndarray) -> PyTree:
        """Run the work on these rows of a block alone."""
        chosen = trees.take(self.on_host(data), rows)
        settings, (key, _, first, chosen, _) = self._call(work, start, chosen, ())
        return call_compiled(_rerun, settings, key, start + rows, first, chosen)

    def fits_together(self, method: Method) -> int:
        """Return how many data sets this method fits together on one device."""
        return min(self.scenario.tile([method]), self._per_device)

    def memory(self, works: list[tuple[Work, tuple[PyTree, ...]]]) -> int:
        """The most bytes that a device needs for a block, by the compiler's account.

        Each work comes with examples of its `arrays`.
        """
        settings, data = (self.scenario, self._per_device), self.draw(0)
        needs = [planned_memory(_draw, settings, self._key, np.int32(0))]
        for work, arrays in works:
            own, given = self._call(work, 0, data, arrays)
            needs.append(planned_memory(_run, own, *given))
        return max(needs)

    def on_host(self, data: DataSets) -> DataSets:
        if jax.process_count() == 1:
            return jax.tree.map(np.asarray, data)
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(data, tiled=True)

    def _call(
        self, work: Work, start: int, data: DataSets, arrays: tuple[PyTree, ...]
    ) -> tuple[tuple[Hashable, ...], tuple[PyTree, ...]]:
        scenario, first = self.scenario, self._first
        if work.allows_padding and self._padded is not None:
            scenario = self._padded
            first, data = call_compiled(_with_copies, (scenario.units,), first, data)
        settings = scenario, work.function, *work.settings
        return settings, (self._key, np.int32(start), first, data, arrays)


def share_from_first_host(read: Callable[[], bytes]) -> bytes:
    """What the first host reads, on all hosts: they need share no file system."""
    if jax.process_count() == 1:
        return read()
    from jax.experimental.multihost_utils import broadcast_one_to_all

    content = np.frombuffer(read() if jax.process_index() == 0 else b"", np.uint8)
    padded = np.zeros(int(broadcast_one_to_all(np.int32(len(content)))), np.uint8)
    padded[: len(content)] = content
    return np.asarray(broadcast_one_to_all(padded), np.uint8).tobytes() if len(padded) else b""


def _for_any_device(leaf: PyTree) -> PyTree:
    """NumPy arrays go to every device, where a JAX array would be tied to one."""
    return np.asarray(leaf) if isinstance(leaf, jax.Array) and jax.device_count() > 1 else leaf


def _draw(scenario: Scenario, per_device: int, key: Array, start: Array) -> tuple[DataSets, PyTree]:
    """Return a block of data sets, and the first response on each device."""

    def draw(indices: Array) -> tuple[tuple[PyTree, PyTree], tuple[Array, Array, PyTree]]:
        data = scenario.draw(as_key(key), indices)
        return (data.y, data.x), (data.status, data.signature, trees.take(data.y, slice(1)))

    indices = start + jnp.arange(per_device * len(devices()), dtype=jnp.int32)
    sharded, (*gathered, firsts) = _on_devices(draw, indices)
    return DataSets(*sharded, *gathered), firsts


def _with_copies(units: int, first: PyTree, data: DataSets) -> tuple[PyTree, DataSets]:
    """Return one response and a block of data sets, with their first units repeated."""
    y, x = jax.tree.map(lambda leaf: with_copies(leaf, units, 1), (data.y, data.x))
    return jax.tree.map(lambda leaf: with_copies(leaf, units), first), data._replace(y=y, x=x)


def _run(scenario: Scenario, function: Callable[..., PyTree], *given: PyTree) -> PyTree:
    *settings, key, start, first, data, arrays = given

    def run(indices: Array, data: DataSets, arrays: PyTree) -> PyTree:
        return None, function(scenario, *settings, _keys(key, indices), data, first, *arrays)

    indices = start + jnp.arange(len(data.status), dtype=jnp.int32)
    return _on_devices(run, indices, data, arrays)[1]


def _rerun(scenario: Scenario, function: Callable[..., PyTree], *given: PyTree) -> PyTree:
    *settings, key, indices, first, data = given
    return function(scenario, *settings, _keys(key, indices), data, first)


def _keys(key: Array, indices: Array) -> Array:
    """For the methods that simulate."""
    return replicate_keys(jax.random.fold_in(as_key(key), 1), indices)


def _on_devices(
    function: Callable[..., tuple[PyTree, PyTree]], *arrays: PyTree
) -> tuple[PyTree, PyTree]:
    """Split the leading axis. The function's first result stays sharded; its second is gathered."""
    if len(devices()) == 1:
        return function(*arrays)

    def local(*arrays: PyTree) -> tuple[PyTree, PyTree]:
        sharded, gathered = function(*arrays)
        return sharded, jax.lax.all_gather(gathered, _AXIS, tiled=True)

    split, mesh = PartitionSpec(_AXIS), Mesh(np.array(devices()), (_AXIS,))
    specs = (split, PartitionSpec())
    return jax.shard_map(local, mesh=mesh, in_specs=split, out_specs=specs, check_vma=False)(
        *arrays
    )
