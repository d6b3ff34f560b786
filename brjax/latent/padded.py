"""Random effects' designs with empty rows and levels, so that similar data share one program."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from brjax.core.spaces.padding import padded_count, with_copies, with_zeros
from brjax.latent.grouped import Grouped
from brjax.latent.layout import Inner, Outer, Term

_LEAST_LEVELS = 18
_POOLED_LEVELS = 96
"""With fewer, it saves too little to pool the levels that share a design."""


def term(given: Term, rows: int) -> Term:
    codes, design = with_copies(given.codes, rows), with_zeros(given.design, rows)
    return Term(codes, design, given.basis, _levels(given.levels, rows))


def inner(given: Inner, rows: int) -> Inner:
    levels = patterns = _levels(len(given.pattern), rows)
    if levels > _POOLED_LEVELS:
        patterns = 1 if len(given.counts) == 1 else padded_count(len(given.counts), rows)
    return Inner(
        terms=given.terms,
        codes=with_copies(given.codes, rows),
        rotation=with_zeros(given.rotation, rows),
        factors=with_copies(given.factors, patterns),
        pattern=with_copies(given.pattern, levels),
        counts=with_zeros(given.counts, patterns),
        rows=np.array(float(len(given.codes))),
    )


def outer(given: Outer, terms: Sequence[Term], rows: int) -> Outer:
    (sets, width, _), levels = given.within.shape, _levels(len(given.sets), rows)
    slots, places, wider = _slots(given, [term.size for term in terms], rows)
    rotated = np.zeros((levels, given.rotated.shape[1], wider))
    rotated[: len(given.sets), :, places] = given.rotated
    within = np.zeros((_sets(sets, rows), wider, wider))
    within[:sets, places[:, None], places] = given.within
    return Outer(
        terms=given.terms,
        slots=slots,
        sets=with_copies(given.sets, levels),
        columns=with_copies(given.columns // width * wider + places[given.columns % width], rows),
        values=with_zeros(given.values, rows),
        rotated=rotated,
        within=within,
    )


def grouped(given: Grouped, rows: int) -> Grouped:
    """`rows` is the number of given rows. Padding repeats one of them, and is not `present`."""
    pieces, levels = len(given.owners), _levels(given.levels, rows)
    shape = (len(given.order) // pieces, pieces)
    # With as many pieces as levels, each level is taken to be one piece.
    more = levels if pieces == given.levels else _levels(max(pieces, levels + 1), rows)
    height, places = padded_count(shape[0], rows), np.arange(len(given.order)).reshape(shape)
    source = with_copies(with_copies(places, height), more, axis=1).ravel()
    owners = np.append(given.owners, np.full(more - pieces, levels - 1, given.owners.dtype))
    sets, dense = levels, given.outer
    if dense is not None:
        sets, (slots, moved, wider) = _sets(given.sets, rows), _slots(dense, given.sizes, rows)
        columns = dense.columns // dense.width * wider + moved[dense.columns % dense.width]
        arrays = (with_copies(dense.sets, levels), columns[source], dense.values[source])
        dense = type(dense)(dense.terms, slots, wider, *arrays)
    return replace(
        given,
        order=given.order[source],
        present=with_zeros(given.present.reshape(shape), height, more).ravel(),
        sets=sets,
        levels=levels,
        owners=owners,
        design=given.design[:, source],
        outer=dense,
    )


def _levels(count: int, rows: int) -> int:
    return padded_count(count, rows, _LEAST_LEVELS)


def _sets(count: int, rows: int) -> int:
    return 1 if count == 1 else _levels(count, rows)


def _slots(dense: Any, sizes: Sequence[int], rows: int) -> tuple[tuple[int, ...], np.ndarray, int]:
    """The outer terms' padded slots, the new place of each column, and the new width."""
    slots, places, width = [], [], 0
    for count, index in zip(dense.slots, dense.terms, strict=True):
        slots.append(1 if count == 1 else padded_count(count, rows))
        places.append(width + np.arange(count * sizes[index], dtype=np.int32))
        width += slots[-1] * sizes[index]
    return tuple(slots), np.concatenate(places), width
