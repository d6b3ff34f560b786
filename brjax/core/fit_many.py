"""`brjax.fit_many`."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from brjax.core import inputs, plan
from brjax.core.estimates.estimate import Estimate, Fit
from brjax.core.fit import with_warning
from brjax.core.keys import as_key, key_argument, replicate_keys
from brjax.core.likelihood import Likelihood
from brjax.core.messages.diagnosis import with_causes
from brjax.core.method import Method, resolve
from brjax.core.model import AbstractModel
from brjax.core.options import is_traced
from brjax.core.runtime.compiled import call_compiled, is_tracing, planned_memory
from brjax.core.runtime.memory import memory_to_use, size_within
from brjax.core.runtime.precision import call_in, needs_float64
from brjax.core.runtime.threads import in_pieces, piece_size, thread_count
from brjax.numerics import trees
from brjax.numerics.chunks import map_chunks
from brjax.numerics.types import Key, PyTree

_LARGE_DESIGN = 2**16


class _Data(NamedTuple):
    """Either what each replicate has of its own, or what all share. The rest is None."""

    y: PyTree
    x: PyTree
    weights: PyTree

    def merged(self, other: "_Data") -> "_Data":
        return _Data(*(b if a is None else a for a, b in zip(self, other, strict=True)))


def fit_many(
    model: AbstractModel,
    ys: PyTree,
    x: PyTree = None,
    *,
    init: PyTree = None,
    method: str | Method = "ml",
    key: Key | None = None,
    xs: PyTree = None,
    weights: PyTree = None,
    memory: float | None = None,
) -> Estimate:
    """Fit many data sets: the answers of `vmap(fit)`, faster and in less memory.

    Each field of the result gains a leading axis over the replicates. Replicate i uses the key
    `jax.random.fold_in(key, i)`. The arguments not listed are those of `fit`.

    Args:
        ys: The responses, with a leading axis over the replicates. If `xs` or `weights` has that
            axis, one vector may serve for all.
        x: Covariates that all replicates share.
        xs: Or covariates for each, with a leading axis over the replicates.
        weights: One vector of frequencies, or one for each replicate, as for the nonparametric
            bootstrap and cross-validation.
        memory: The bytes for the replicates that are being fitted, beyond the arguments and the
            result: by default 1 GiB, or a quarter of a GPU's memory. If one replicate needs more,
            they are fitted one at a time. It has no effect under `jit`.
    """
    inputs.check_model(model)
    memory = memory_to_use(memory)
    method, init, key = resolve(method), inputs.as_arrays(init, "init"), key_argument(key)
    own, shared = _read(ys, x, xs, weights)
    count = _count_units(own, shared)
    rows = (
        inputs.repeated_rows(shared.weights, method.count_copies())
        if method.count_copies()
        else None
    )
    if rows is not None and (repeated := model._for_rows(rows)) is not None:
        own, shared = trees.take(own, (slice(None), rows)), trees.take(shared, rows)
        model, shared, count = repeated, shared._replace(weights=None), len(rows)
    model = inputs.specialised(model, method, x if xs is None else jax.tree.map(_common, own.x))
    batch = (own, np.arange(replicates := trees.length(own), dtype=np.uint32))

    def fit_piece(piece: tuple[_Data, np.ndarray]) -> Estimate:
        def attempt(rescues: bool, model: AbstractModel, rows: np.ndarray | None) -> Estimate:
            chosen = piece if rows is None else trees.take(piece, rows)
            settings = rescues, model, method, count
            return call_compiled(_fit_many, settings, chosen, shared, init, key)

        return plan.carry_out(attempt, model, method, together)

    def together() -> int:
        return int(call_compiled(_together, (model, method, count), *arguments_of(0)[:-1]))

    def needed(size: int) -> int:
        piece = batch if size == replicates else trees.take(batch, slice(size))
        return planned_memory(_fit_many, (False, model, method, count), piece, shared, init, key)

    def arguments_of(replicate: int) -> tuple[PyTree, ...]:
        one = trees.take(own, replicate).merged(shared)
        return one.y, one.x, init, one.weights, key

    if is_tracing():
        return with_warning(fit_piece(batch))
    # A large design's matrix products keep the cores busy as it is.
    is_large = trees.size(shared.x) + trees.size(own.x) // replicates > _LARGE_DESIGN
    size = replicates if is_large else piece_size(replicates, max(method.count_copies(), 1))
    threads = 1 if size == replicates else thread_count()
    # A first guess, which spares compiling for a size that is far too large.
    size = min(size, max(1, int(memory / threads / 32 / trees.size(own) * replicates)))
    data = own.merged(shared)
    with call_in(needs_float64((data.y, data.x), (init, data.weights))) as finished:
        size = size_within(memory / threads, needed, size, together)
        estimate = finished(in_pieces(fit_piece, batch, size, threads, is_compiled=True))
        return with_causes(with_warning(estimate), model, method, arguments_of)


def _read(ys: PyTree, x: PyTree, xs: PyTree, weights: Array | None) -> tuple[_Data, _Data]:
    """What each replicate has of its own, and what all share."""
    if x is not None and xs is not None:
        raise ValueError("Give `x` for covariates that all replicates share, or `xs`, not both.")
    given = {"ys": ys, "x": x, "xs": xs, "weights": weights}
    ys, x, xs, weights = (inputs.as_arrays(tree, name) for name, tree in given.items())
    own_weights = np.ndim(weights) == 2
    own_y = (xs is None and not own_weights) or any(np.ndim(a) != 1 for a in jax.tree.leaves(ys))
    own = _Data(ys if own_y else None, xs, weights if own_weights else None)
    return own, _Data(None if own_y else ys, x, None if own_weights else weights)


def _count_units(own: _Data, shared: _Data) -> int:
    if not jax.tree.leaves((own.y, shared.y)):
        raise ValueError("`ys` holds no data.")
    if np.ndim(shared.weights) > 1:
        raise ValueError(f"`weights` must have one or two axes, not shape {shared.weights.shape}.")
    batched = dict(zip(("ys", "xs", "weights"), own, strict=True))
    count = inputs.common_length(dict(zip(("ys", "x", "weights"), shared, strict=True)), batched)
    if len(lengths := {len(leaf) for leaf in jax.tree.leaves(own)}) > 1:
        names = " and ".join(f"`{name}`" for name, tree in batched.items() if tree is not None)
        raise ValueError(f"The leaves of {names} have different numbers of replicates: {lengths}.")
    return count


def _common(leaf: PyTree) -> PyTree:
    """A column that is the same for all replicates, such as the trials; or only its shape."""
    if leaf.ndim == 2 and not is_traced(leaf) and (np.asarray(leaf) == np.asarray(leaf)[0]).all():
        return np.asarray(leaf)[0]
    return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype)


def _together(model: AbstractModel, method: Method, count: int, *arrays: PyTree) -> int:
    """A program, so that the model is traced for it only once."""
    y, x, init, weights = arrays
    return method.fits_together(model.bind(y, x, init, weights, count))


def _fit_many(
    rescues: bool,
    model: AbstractModel,
    method: Method,
    count: int,
    batch: tuple[_Data, Array],
    shared: _Data,
    init: PyTree,
    key: Key | None,
) -> Estimate:
    own, numbers = batch

    def bind(one: _Data) -> Likelihood:
        y, x, weights = one.merged(shared)
        return model.bind(y, x, init, weights, count).for_program(rescues).replace(is_in_batch=True)

    def fit_one(item: tuple[_Data, Array]) -> Estimate:
        data, own_key = item
        likelihood = bind(data).replace(key=own_key)
        return method.publish_fit(likelihood, method.fit_checked(likelihood), "init")

    first, keys = bind(trees.take(own, 0)), replicate_keys(as_key(key), numbers)
    if own.x is not None or own.weights is not None:
        return map_chunks(fit_one, (own, keys), method.fits_together(first))
    ys = model.cast_response(first, own.y)

    def publish(item: tuple[PyTree, Fit]) -> Estimate:
        y, fit = item
        return method.publish_fit(first.replace(y=y), fit, "init")

    return map_chunks(publish, (ys, method.fit_responses(first, ys, keys)), first.chunk())
