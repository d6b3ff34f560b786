"""Tests of whole terms, and of one fit within another."""

import numpy as np
import pandas as pd
from jax import Array
from scipy.linalg import block_diag, null_space

from brjax.core.messages.errors import FitError, warn
from brjax.core.messages.phrases import listing
from brjax.core.model import AbstractModel
from brjax.core.runtime.compiled import call_compiled
from brjax.frontend.reading.factors import Factors
from brjax.frontend.results.hypotheses import WithTests
from brjax.inference.hypothesis import HypothesisTest, chi_squared_test
from brjax.methods import ML
from brjax.numerics import trees
from brjax.numerics.settings import float64
from brjax.numerics.types import PyTree

_SAME_PARAMETER = {"residual": "dispersion"}
"""In `lmm`, and in `glm`."""


def anova(result: WithTests, kind: str, **options: int) -> pd.DataFrame:
    design = result._design
    averaging = block_diag(*(Factors(part).averaging() for part in design.parts.values()))

    def tested(indices: list[int]) -> np.ndarray | list[str]:
        rows = averaging[indices]
        return rows if np.delete(rows, indices, 1).any() else [design.names[i] for i in indices]

    tests = {
        term: result.test(tested(design.terms[term]), kind, **options) for term in design.droppable
    }
    if not tests:
        raise ValueError("The formula has no term but the intercept, so there is none to drop.")
    return pd.DataFrame([_row(result, test) for test in tests.values()], list(tests))


def compare(
    smaller: WithTests,
    larger: WithTests,
    kind: str = "lr",
    *,
    replicates: int = 1000,
    seed: int = 0,
) -> pd.Series:
    """Test a fit against a larger one that contains it: the `statistic`, its `df` and `pvalue`.

    After maximum likelihood the statistic is twice the difference of the `llf`. After any other
    method, the larger fit's penalty stays in force while its extra parameters are held, since the
    penalties of two different models cannot be compared. Where two GLMMs have different
    approximations, the larger fit's serves for both. The other arguments are those of
    `Result.test`.

    Raises:
        ValueError: The fits differ in their rows or their method, or are not nested.
    """
    _check_comparable(smaller, larger)
    if (ratio := larger._ratio_against(smaller)) is not None:
        if kind != "lr":
            raise ValueError("Two covariances have only kind='lr' to compare them.")
        extra = list(larger._all_params.index[len(smaller._all_params) :])
        return pd.Series(_row(larger, chi_squared_test(kind, extra, ratio)))
    models = smaller.model, larger.model
    nesting = _embedding(smaller, larger, *models)
    # Otherwise the two `llf` may have different approximations, and so cannot be subtracted.
    is_plain = nesting is not None
    simplest = (model.with_simplest_approximation() for model in models)
    if (nesting := nesting or _embedding(smaller, larger, *simplest)) is None:
        raise ValueError(
            "The first fit is not nested in the second: no linear restriction of the second's "
            "parameters gives the first's likelihood. Compare such fits by `aic`."
        )
    embedding, point = nesting
    names, is_absent = larger._all_params.index, ~embedding.any(1)
    if is_absent.sum() == len(names) - embedding.shape[1]:
        tested, values = list(names[is_absent]), point[is_absent]
    else:
        tested = null_space(embedding.T).T
        tested[abs(tested) < 1e-13] = 0
        values = tested @ point
    least = np.append(np.full(len(larger.params), -np.inf), larger._spec.lower_bounds())
    if kind != "bootstrap" and len(on_edge := names[is_absent & (point == least)]):
        warn(
            f"The smaller fit puts {listing(on_edge)} on the boundary, so the χ² p-value is too "
            "large: for one variance, twice too large. kind='bootstrap' allows for that."
        )
    is_plain &= type(larger._method) is ML and larger._covariance_kind == "model"
    if kind == "lr" and is_plain and np.isfinite(larger.llf - smaller.llf):
        if larger.llf < smaller.llf - 1e-6:
            raise FitError("The smaller fit beats the larger, which is only a local maximum.")
        test = chi_squared_test(kind, list(map(str, values)), 2 * (larger.llf - smaller.llf))
    else:
        test = larger.test(tested, kind, value=values, replicates=replicates, seed=seed)
    return pd.Series(_row(larger, test))


def _row(result: WithTests, test: HypothesisTest) -> dict[str, float]:
    is_f = test.kind in result._f_kinds or np.isfinite(result._wald_df)
    denominator = {"df_denominator": test.df} if is_f else {}
    return {
        "statistic": test.statistic,
        "df": len(test.names),
        **denominator,
        "pvalue": test.pvalue,
    }


def _check_comparable(smaller: WithTests, larger: WithTests) -> None:
    if not (isinstance(smaller, WithTests) and isinstance(larger, WithTests)):
        raise TypeError("`compare` takes two results of formula functions such as `glm`.")
    for result in (smaller, larger):
        result._require_likelihood("likelihood to compare")
    one, other = smaller._spec, larger._spec
    if len(one.rows) != len(other.rows) or smaller.nobs != larger.nobs:
        raise ValueError(
            f"The fits are to different rows: {smaller.nobs:g} and {larger.nobs:g} observations. "
            "If values are missing, fit both to the rows that are complete for the larger."
        )
    first, second = (trees.flat_on_host((s.responses, s.frequencies)) for s in (one, other))
    if not (one.rows.labels.equals(other.rows.labels) and np.array_equal(first, second)):
        raise ValueError("The fits are to different rows: their labels or their responses differ.")
    method, own = (result._method.name_with_options() for result in (smaller, larger))
    if method != own:
        raise ValueError(f"The fits must share a method, but have {method!r} and {own!r}.")
    if len(smaller._all_params) >= len(larger._all_params):
        raise ValueError(
            f"The first fit must be nested in the second, but has {len(smaller._all_params)} "
            f"parameters against {len(larger._all_params)}."
        )


def _embedding(
    smaller: WithTests, larger: WithTests, small_model: AbstractModel, large_model: AbstractModel
) -> tuple[np.ndarray, np.ndarray] | None:
    """How the larger model's parameters move with the smaller's, and one point that both have.

    That the two log-likelihoods agree there shows that the links, offsets and groups do. If
    they do not agree, the result is None.
    """
    small, large = (
        np.array([_SAME_PARAMETER.get(name, name) for name in fit.auxiliary.index], object)[
            : len(fit._auxiliary_names)
        ]
        for fit in (smaller, larger)
    )
    auxiliary, coefficients = 1.0 * (large[:, None] == small), _coefficients(smaller, larger)
    embedding = np.block(
        [
            [coefficients, np.zeros((len(coefficients), len(small)))],
            [np.zeros((len(large), coefficients.shape[1])), auxiliary],
        ]
    )
    own = trees.flat_on_host(smaller._finite_params)
    size, height = embedding.shape[1], _loglik_at(smaller, small_model, own)
    is_absent = np.append(np.zeros(len(coefficients), bool), ~auxiliary.any(1))
    # A parameter that the smaller model lacks is zero, unless it is a scale.
    for absent in (0, 1) if np.linalg.matrix_rank(embedding) == size else ():
        point = np.where(is_absent, absent, embedding @ own[:size])
        larger_height = _loglik_at(larger, large_model, np.append(point, own[size:]))
        if np.isclose(larger_height, height, 1e-8, 1e-6):
            return embedding, point
    return None


def _coefficients(smaller: WithTests, larger: WithTests) -> np.ndarray:
    """By name if that serves, and otherwise by regressing the one design on the other."""
    small, large = smaller._design, larger._design
    by_name = 1.0 * (np.array(large.names, object)[:, None] == np.array(small.names, object))
    if np.allclose(large.matrix @ by_name, small.matrix, 1e-10, 0):
        return by_name
    lengths = np.linalg.norm(large.matrix, axis=0)
    found = np.linalg.lstsq(large.matrix / lengths, small.matrix)[0]
    found[abs(found) < 1e-10 * abs(found).max(0)] = 0
    return found / lengths[:, None]


def _loglik_at(result: WithTests, model: AbstractModel, flat: np.ndarray) -> float:
    if len(flat) != trees.size(result.estimate.params):
        return np.nan
    with float64():
        arrays = *result._arrays(), result._finite_params, flat
        return float(call_compiled(_loglik, (model,), *arrays))


def _loglik(
    model: AbstractModel, y: PyTree, x: PyTree, weights: Array, init: PyTree, flat: Array
) -> Array:
    likelihood = model.bind(y, x, init, weights)
    return likelihood.loglik(likelihood.geometry.position(flat))
