"""`brjax.scan`."""

from collections.abc import Hashable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from brjax.core.messages.errors import FitError, warn
from brjax.core.messages.phrases import listing
from brjax.core.method import Method, resolve
from brjax.core.point import Point
from brjax.core.runtime.compiled import call_compiled
from brjax.core.runtime.threads import in_pieces, piece_size, thread_count
from brjax.core.spaces.bordered import BorderedSpace
from brjax.core.spaces.linear import LinearSpace
from brjax.core.spaces.partition import Partition
from brjax.frontend import fitting
from brjax.frontend.fits.family_spec import FamilySpec, check_extras
from brjax.frontend.reading.formula import Formulas
from brjax.frontend.reading.rows import select_rows
from brjax.frontend.reading.user_data import ColumnLike, TableLike, UserData
from brjax.methods.adjusted_score import AdjustedScore
from brjax.methods.held import solve_held
from brjax.models import GLM
from brjax.numerics.chunks import chunk_size, map_chunks
from brjax.numerics.settings import float64
from brjax.numerics.status import Status, explain, first_failure
from brjax.numerics.types import PyTree

_ROW = " row"
_BLOCK_CELLS = 2**24


def scan(
    formula: str,
    data: TableLike,
    candidates: Sequence[str] | TableLike | ArrayLike,
    *,
    method: str | Method = "jeffreys",
    family: str = "binomial",
    link: str | None = None,
    trials: ColumnLike | None = None,
    offset: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    success: Hashable = None,
) -> pd.DataFrame:
    """Add each of many columns in turn to a GLM, and test it by the penalised likelihood ratio.

    The table has a row for each candidate: `coef`, `se`, `statistic`, `pvalue`, `nobs` and
    `status`. A candidate's missing values drop those rows for it alone. One that is constant, or
    collinear with the formula's terms, has NaN and is counted in a warning. The other arguments are
    those of `glm`.

    Args:
        formula: The response and the shared covariates.
        candidates: Names of numeric columns in `data`; or a table or matrix with the rows of
            `data`.
        method: `"jeffreys"` (Firth's regression, under the logit link), `"ml"`, or another
            with a penalised likelihood.
    """
    model, given, table = GLM(family, link), resolve(method), UserData(data)
    penalised = given.objective_for(model)
    if not isinstance(penalised, AdjustedScore):
        raise ValueError(
            f"A scan needs a likelihood: use method='jeffreys' or 'ml', not {given.name!r}."
        )
    extras = check_extras(model, {"trials": trials, "offset": offset, "weights": weights}, success)
    named = {key: value for key, value in extras.items() if isinstance(value, str)}
    names, matrix = _read(table, candidates)
    parsed = Formulas({"formula": formula}, table.names, [*named.values(), *map(str, names)])
    rows = select_rows(table, parsed, {**extras, _ROW: np.arange(len(table.index))})
    used = rows.extras.pop(_ROW).astype(int)
    fitting.check_frequencies(rows.frequencies, "scale them to a mean of 1")
    own = FamilySpec(
        {"family": family, "link": link, "success": success, "columns": named},
        parsed,
        rows,
        penalised,
    )
    remedies = () if penalised.is_finite_under_separation else ("jeffreys",)
    null = fitting.run(model, penalised, own.y, own.x, own.weights, 0).estimate
    if not null.converged:
        own.design.check_rank(own.frequencies)
        reason = explain(int(null.status), remedies)
        raise FitError(f"The model without any candidate has no estimate. {reason}")
    x = own.x if isinstance(own.x, dict) else {"design": own.x}

    arrays = (own.y, x, own.weights, null.params)
    kept = slice(None) if len(used) == len(matrix) else used

    def fit(places: np.ndarray) -> PyTree:
        block = np.ascontiguousarray(matrix[kept, places[0] : places[-1] + 1].T, float)
        if (infinite := places[np.isinf(block).any(1)]).size:
            raise ValueError(f"The candidate {listing(names[infinite])} has infinite values.")
        return call_compiled(_fit_each, (model, penalised), *arrays, block)

    count = min(len(names), -(-len(names) * len(used) // _BLOCK_CELLS))
    with float64():
        blocks = np.array_split(np.arange(len(names)), count)
        parts = [in_pieces(fit, b, piece_size(len(b), 1), thread_count()) for b in blocks]
    result = pd.concat(map(pd.DataFrame, jax.tree.map(np.asarray, parts))).set_axis(names)
    result["pvalue"] = chdtrc(1, result.statistic)
    failed = result.status != Status.CONVERGED
    result.loc[failed, ["coef", "se", "statistic", "pvalue"]] = np.nan
    if incomplete := int((result.nobs < own.frequencies.sum() - 1e-9).sum()):
        warn(f"{incomplete} candidate(s) have missing values, and are fitted without those rows.")
    if failed.any():
        commonest = explain(int(result.status[failed].mode().iloc[0]), remedies)
        warn(
            f"{failed.sum()} candidate(s) have no fit: {listing(names[failed])}. "
            f"Most often: {commonest}"
        )
    return result[["coef", "se", "statistic", "pvalue", "nobs", "status"]]


def _read(table: UserData, candidates: Any) -> tuple[pd.Index, np.ndarray]:
    if isinstance(candidates, np.ndarray) and candidates.dtype.kind in "biuf":
        if candidates.ndim != 2 or len(candidates) != len(table.index) or not candidates.size:
            raise ValueError(
                f"`candidates` must have the {len(table.index)} rows of `data`, and columns."
            )
        return pd.RangeIndex(candidates.shape[1]), candidates
    if isinstance(candidates, pd.DataFrame):
        if not candidates.index.equals(table.index):
            raise ValueError("The index of `candidates` differs from that of `data`. Align them.")
        if all(dtype.kind in "biuf" for dtype in candidates.dtypes):
            return candidates.columns, candidates.to_numpy(float, na_value=np.nan)
    listed = isinstance(candidates, str | Sequence | pd.Index | np.ndarray)
    source = table if listed else UserData(candidates)
    names = list(map(str, np.atleast_1d(candidates))) if listed else source.names
    if len(source.index) != len(table.index) or not names:
        raise ValueError(
            f"`candidates` must have the {len(table.index)} rows of `data`, and columns."
        )
    matrix = np.full((len(table.index), len(names)), np.nan, order="F")
    for values, name in zip(matrix.T, names, strict=True):
        values[:] = source.column(name).numbers()
    return pd.Index(names), matrix


def _fit_each(
    model: GLM,
    method: AdjustedScore,
    y: Array,
    x: PyTree,
    weights: Array | None,
    null: PyTree,
    block: Array,
) -> PyTree:
    count, last = len(y), x["design"].shape[1]
    init = {**null, "beta": jnp.append(null["beta"], 0)}
    padded = {**x, "design": jnp.pad(x["design"], ((0, 0), (0, 1)))}
    weights = jnp.ones(count) if weights is None else weights
    frequencies = weights * (x.get("trials", 1) > 0)
    base = model.bind(y, padded, init, weights)
    designs = [x["design"], *[jnp.ones((count, 1))] * ("dispersion" in init)]
    shared = LinearSpace(designs, base.weights).for_batches()
    # A step of 1e-4 standard errors changes a likelihood ratio by 1e-8.
    rough = method.with_default_tolerance(1e-4)

    def fit(column: Array) -> dict[str, Array]:
        counted = ~jnp.isnan(column) * cast(Array, base.weights)
        space = BorderedSpace(shared, jnp.nan_to_num(column), counted)
        likelihood = base.in_space(space).replace(weights=counted, weightless_are_finite=True)
        partition = Partition(likelihood.geometry, np.arange(likelihood.size) == last)
        held = solve_held(
            rough, likelihood, partition, jnp.zeros(likelihood.size), likelihood.start()
        )
        full = method.find_root(likelihood, held.position)
        fit = method.fit_of(likelihood, full)
        cov = method.covariance_at(Point(likelihood, full.position)) if fit.cov is None else fit.cov
        fit = method.checked(likelihood, fit._replace(cov=cov))
        return {
            "coef": likelihood.space.to_reported(full.position)[last],
            "se": jnp.sqrt(likelihood.space.report_covariance(cov)[last, last]),
            "statistic": jnp.maximum(2 * (full.evaluation.value - held.evaluation.value), 0),
            "nobs": jnp.sum(~jnp.isnan(column) * frequencies),
            "status": first_failure(likelihood.space.status, held.status, fit.status),
        }

    return map_chunks(fit, block, chunk_size(count * shared.width))
