"""A formula means what it says, in the fit and in predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest

import brjax
from brjax.frontend import saved

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": RNG.normal(size=30),
        "x": RNG.uniform(0.5, 2, 30),
        "a": RNG.random(30) < 0.5,
        "b": RNG.random(30) < 0.5,
        "k": np.arange(30) % 3,
        "p q": RNG.normal(10, 1, 30),
        "p-q": RNG.normal(-5, 3, 30),
    }
)
X, A, B = DATA.x, 1.0 * DATA.a, 1.0 * DATA.b


def standardised(name):
    return (DATA[name] - DATA[name].mean()) / DATA[name].std()


MEANINGS = {
    "I(a + b)": A + B,
    "I(a - b)": A - B,
    "I(-a)": -A,
    "I(a & ~b)": A * (1 - B),
    "I(a ^ b)": abs(A - B),
    "I((x > 1) + (x > 1.5))": 1.0 * (X > 1) + (X > 1.5),
    "exp10(x)": 10**X,
    "I(center(x) * center(x))": (X - X.mean()) ** 2,
    "scale(`p q`):scale(`p-q`)": standardised("p q") * standardised("p-q"),
    "I(scale(`p q`) - scale(`p-q`))": standardised("p q") - standardised("p-q"),
}


@pytest.mark.parametrize("term", MEANINGS)
def test_a_term_is_the_same_in_the_fit_and_in_new_rows(term):
    result = brjax.glm(f"y ~ {term}", DATA)
    slope, intercept = np.polyfit(MEANINGS[term], DATA.y, 1)
    np.testing.assert_allclose(result.params, [intercept, slope])
    for opened in (result, pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(
            opened.predict(DATA[3:6]), intercept + slope * MEANINGS[term][3:6]
        )


def test_booleans_are_counted_in_a_response_and_in_levels():
    assert brjax.glm("I(a + b) ~ 0 + C(k > 0)", DATA).predict().mean() == pytest.approx(
        (A + B).mean()
    )
    assert len(brjax.glm("y ~ C(a + b)", DATA).params) == 3


@pytest.mark.parametrize(
    "term",
    ["I(x - x.mean())", "I(x / x.max())", "I(x > x.median())", "np.cumsum(x)", "I(x.rank())"],
)
def test_a_term_that_depends_on_other_rows_predicts_no_new_ones(term):
    result = brjax.glm(f"y ~ {term}", DATA)
    np.testing.assert_allclose(result.predict(DATA), result.predict())
    with pytest.raises(ValueError, match=r"depends on the other rows.*center\(x\)"):
        result.predict(DATA[:5])


@pytest.mark.parametrize("terms", ["I(x^2)", "I(x^2 + 1)", "C(k):x + I(k^2)"])
def test_a_caret_inside_a_function_is_refused_with_the_remedy(terms):
    with pytest.raises(ValueError, match=r"x\*\*2"):
        brjax.glm(f"y ~ {terms}", DATA)


def test_a_result_of_format_1_keeps_the_design_that_it_was_fitted_on():
    """Its state is that of a fit to `a | b`, under the formula that then meant so."""
    result = brjax.glm("y ~ I(a | b)", DATA)
    state = saved.state_of(result)
    opened = saved.restore(1, {**state, "call": {**state["call"], "formula": "y ~ I(a + b)"}})
    for old in (opened, pickle.loads(pickle.dumps(opened))):
        np.testing.assert_allclose(old.predict(DATA), result.predict())
