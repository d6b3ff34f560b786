"""Trying a fit, and trying it again. `fit`, `fit_many`, `study` and the formula layer all do so.

Each has two programs. The first solves from the model's start. The second, the rescue, does the
same and then goes on after a failure: from other starts, by Broyden's method, and to a search for a
kink. It takes twice as long to compile, so it runs only on the fits that need it. Under a trace
their statuses cannot be seen, and the rescue alone runs, with the same answers.
"""

from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from brjax.core.messages.smoothness import SUSPECT
from brjax.core.method import Method
from brjax.core.model import AbstractModel
from brjax.core.runtime.compiled import call_compiled, is_tracing
from brjax.numerics import trees
from brjax.numerics.settings import platform
from brjax.numerics.status import Status
from brjax.numerics.types import PyTree

_RESCUED_TOGETHER = {"cpu": 16}
_ON_ACCELERATOR = 256


def rescued_statuses(model: AbstractModel, method: Method) -> Collection[Status]:
    """The failures that the rescue may mend or explain."""
    if method.count_copies():
        return (Status.STALLED,)
    if not method.expectation_order() and not model.is_users:
        return (Status.STALLED,)
    return (*SUSPECT, *[Status.DIVERGED] * method.is_finite_under_separation)


def fit_one(
    function: Callable[..., Any],
    settings: tuple[Any, ...],
    *arrays: Any,
    rescued: Collection[Status] = (Status.STALLED,),
    single: bool = True,
) -> Any:
    """`function(rescues, *settings, *arrays)`, whose result has a `status`."""
    if not is_tracing():
        result = call_compiled(function, (False, *settings), *arrays, single=single)
        if not _has_any(result.status, rescued):
            return result
    return call_compiled(function, (True, *settings), *arrays, single=single)


def fit_batch(
    function: Callable[..., Any],
    settings: tuple[Any, ...],
    batch: PyTree,
    *shared: Any,
    rescued: Collection[Status],
    together: Callable[[], int],
) -> Any:
    """Likewise, where `batch` and the result have a leading axis over the fits."""

    def run(rescues: bool, batch: PyTree) -> Any:
        return call_compiled(function, (rescues, *settings), batch, *shared)

    if is_tracing():
        return run(True, batch)
    if not _has_any((found := run(False, batch)).status, rescued):
        return found
    if len(found.status.devices()) > 1:  # their rows are not this host's to select
        return run(True, batch)
    batch = jax.tree.map(np.asarray, batch)
    merged = with_rescue(found, lambda rows: run(True, trees.take(batch, rows)), rescued, together)
    return jax.device_put(merged)


def with_rescue(
    found: Any,
    rescue: Callable[[np.ndarray], Any],
    rescued: Collection[Status],
    together: Callable[[], int],
) -> Any:
    """A batch's results with `rescue(rows)` for the failures, at most `together()` a call."""
    if not len(failed := np.flatnonzero(np.isin(found.status, list(rescued)))):
        return found
    size = min(_RESCUED_TOGETHER.get(platform(), _ON_ACCELERATOR), together(), len(found.status))
    parts = map(rescue, np.resize(failed.astype(np.int32), (-(-len(failed) // size), size)))

    def merged(first: Any, *again: Any) -> np.ndarray:
        first = np.array(first)
        first[failed] = np.concatenate(again)[: len(failed)]
        return first

    return jax.tree.map(merged, found, *parts)


def _has_any(status: jax.Array, wanted: Collection[Status]) -> bool:
    if not (status.is_fully_addressable or status.is_fully_replicated):
        return any((status == code.value).any() for code in wanted)
    found = np.asarray(status)
    return any(code.value in found for code in wanted)
