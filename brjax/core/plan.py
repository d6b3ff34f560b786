"""Trying a fit, and trying it again. `fit`, `fit_many`, `study` and the formula layer all do so.

An estimate is a root θ of a method's equation U(θ; y) = 0 that passes the checks. U may hold an
approximation, such as a quadrature, whose error must be small beside θ's standard errors. Most
roots are found from the first start and with the first approximation, so the work is in stages.

1. The first program solves from the model's start, and checks the answer.
2. The rescue does the same, but searches for a density's mass where a quick rule does not serve.
   After a failure it runs the same loop from other starts, and then looks for a kink.
3. If an approximation that brjax chose proves too coarse, both run again with a finer one.

Called eagerly, a later program is compiled only when a fit needs it, and runs on those fits alone.
Under a trace the statuses cannot be seen, so the rescue stands for the first program too.
"""

from collections.abc import Callable, Collection
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from brjax.core.messages.smoothness import SUSPECT
from brjax.core.method import Method
from brjax.core.model import AbstractModel
from brjax.core.runtime.compiled import is_tracing
from brjax.core.runtime.progress import Stopwatch, elapsed_time
from brjax.numerics import trees
from brjax.numerics.chunks import any_in_batch
from brjax.numerics.settings import platform
from brjax.numerics.status import Status
from brjax.numerics.types import AnyArray


class _HasStatus(Protocol):
    @property
    def status(self) -> AnyArray: ...


Outcome = TypeVar("Outcome", bound=_HasStatus)
Program = Callable[[bool, AbstractModel, np.ndarray | None], Outcome]
"""`(rescues, model, rows)`: the result for these rows of a batch, or for all."""

_ON_CPU, _ON_ACCELERATOR = 16, 256
"""The most fits to try again together."""


def carry_out(
    attempt: Program[Outcome],
    model: AbstractModel,
    method: Method,
    together: Callable[[], int] | None = None,
    rows: np.ndarray | None = None,
) -> Outcome:
    """For a batch, `together()` is how many fits may be in memory at once."""

    def within(chosen: np.ndarray | None) -> np.ndarray | None:
        return chosen if rows is None else rows if chosen is None else rows[chosen]

    clock = Stopwatch()
    found = attempt(is_tracing(), model, rows)
    if not is_tracing():
        rescued = _rescued_statuses(model, method)
        found = for_those(found, rescued, lambda own: attempt(True, model, within(own)), together)
    expects = method.expectation_order() > 0 and not method.count_copies()
    # Under a trace, what no fit can need would still be compiled.
    if (
        finer := model.refined(
            expects and not (is_tracing() and getattr(found, "mc_se", None) is None)
        )
    ) is None:
        return found
    alone = together and (lambda: 1)  # a finer approximation needs many times the memory

    def refine(own: np.ndarray | None) -> Outcome:
        if together or is_tracing():  # a batch has no single wait to foretell
            return carry_out(attempt, finer, method, alone, within(own))
        seconds = clock.forecast(model.refinement_cost)
        with elapsed_time(f"Refining the approximation, for about {seconds:.0f} s"):
            return jax.block_until_ready(carry_out(attempt, finer, method, alone, within(own)))

    return for_those(found, [Status.COARSE_GRID], refine, alone)


def _rescued_statuses(model: AbstractModel, method: Method) -> Collection[Status]:
    """The failures that the rescue may mend or explain."""
    if not model.is_rescued(method):
        return []
    if method.count_copies() or not (method.expectation_order() or model.is_users):
        return [Status.STALLED]
    return SUSPECT


def for_those(
    found: Outcome,
    statuses: Collection[Status],
    work: Callable[[np.ndarray | None], Outcome],
    together: Callable[[], int] | None = None,
) -> Outcome:
    """The result, with that of `work(rows)` for the fits that have one of these statuses."""
    if is_tracing():
        chosen = jnp.isin(found.status, np.array(statuses, np.int32))
        return jax.lax.cond(
            any_in_batch(chosen), lambda: trees.select(chosen, work(None), found), lambda: found
        )
    if isinstance(found.status, jax.Array) and len(found.status.devices()) > 1:
        # Some of the rows may be another host's.
        return work(None) if any((found.status == code.value).any() for code in statuses) else found
    if set(np.asarray(found.status).ravel().tolist()).isdisjoint(statuses):
        return found
    if together is None:
        return work(None)
    failed = np.flatnonzero(np.isin(found.status, list(statuses))).astype(np.int32)
    size = min(_ON_CPU if platform() == "cpu" else _ON_ACCELERATOR, together(), len(found.status))

    def merged(first: AnyArray, *again: AnyArray) -> AnyArray:
        values = np.array(first)
        values[failed] = np.concatenate(again)[: len(failed)]
        return jax.device_put(values) if isinstance(first, jax.Array) else values

    return jax.tree.map(
        merged, found, *map(work, np.resize(failed, (-(-len(failed) // size), size)))
    )
