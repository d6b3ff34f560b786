"""A user's function means what it says, in the precision of its data."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from numpyro import distributions
from scipy import optimize, stats

import brjax
from brjax import Status, derivatives
from brjax.numerics.rewriting import as_written
from tests.common import LOGIT, flat, normal_loglik

OBSERVED = brjax.methods.ML(information="observed")

# Each node is a function of NumPy or of `jnp`, and of y and n.
LEAVES = st.sampled_from(["y", "n", "y", "n", "3.0", "5.0", "10.0", "49.0", "0.1", "0.6"])
ARITHMETIC = st.recursive(
    LEAVES,
    lambda inner: (
        st.tuples(inner, st.sampled_from("+*///"), inner).map(lambda p: f"({' '.join(p)})")
        | st.sampled_from(["2.0 ** n", "xp.sqrt(y)", "xp.log(y / n)", "y ** -1"])
    ),
    max_leaves=4,
)
JUMPS = st.sampled_from(
    [
        *(f"xp.where({{0}} {sign} {{1}}, 1.0, 2.0)" for sign in ("<", "<=", ">", "==")),
        *(f"xp.{name}({{0}} / {{1}})" for name in ("floor", "ceil", "round")),
        "xp.sign({0} - {1})",
        "xp.asarray({0} / {1}).astype(int)",
    ]
)
Y, N = np.arange(1.0, 148)[:, None], np.array([1.0, 2, 3, 5, 7, 10, 49])


@settings(max_examples=150)
@given(JUMPS, ARITHMETIC, ARITHMETIC)
@pytest.mark.compiled
def test_comparisons_and_roundings_survive_every_rewriting(jump, left, right):
    text = jump.format(f"({left} + 0 * y)", f"({right})") + " + 0 * n"

    def loglik(theta, y, n):
        return theta * eval(text, {"xp": jnp, "y": y, "n": n})

    with np.errstate(all="ignore"):
        expected = eval(text, {"xp": np, "y": Y, "n": N})
    usable = np.isfinite(expected) & (abs(expected) < 2**40) & ("int" not in text or Y != N)
    rewritten = as_written(loglik, (0,))
    over_both = jax.vmap(jax.vmap(rewritten, (None, None, 0)), (None, 0, None))
    np.testing.assert_array_equal(jax.jit(over_both)(1.0, Y[:, 0], N)[usable], expected[usable])


def intercept(loglik, y, **columns):
    x = {"X": np.ones((len(y), 1)), **{name: np.array(c, float) for name, c in columns.items()}}
    model, ys = brjax.Model(loglik), np.array([y, y], float)
    return brjax.fit_many(model, ys, x, init=jnp.zeros(1), method=OBSERVED).params[0, 0]


@pytest.mark.compiled
def test_a_share_on_its_threshold_is_not_above_it():
    def loglik(b, y, x):
        return jax.nn.log_sigmoid(jnp.where(y / x["n"] > 0.6, 1, -1) * (x["X"] @ b))

    assert intercept(loglik, [3, 6, 9, 1], n=[5, 10, 10, 10]) == pytest.approx(np.log(1 / 3))


@pytest.mark.compiled
def test_a_titre_on_its_limit_is_censored():
    def loglik(b, y, x):
        mean, limit = x["X"] @ b, 2.0 ** x["k"]
        censored = norm.logcdf(jnp.log(limit) - mean)
        return jnp.where(y <= limit, censored, norm.logpdf(jnp.log(y) - mean))

    best = optimize.minimize_scalar(
        lambda m: -3 * stats.norm.logcdf(np.log(8) - m) + np.sum((np.log([16, 32]) - m) ** 2) / 2
    )
    assert intercept(loglik, [8, 8, 8, 16, 32], k=[3] * 5) == pytest.approx(best.x)


def tail(eta):
    return jnp.log1p(jnp.exp(-abs(eta)))


SOFTPLUS = {
    "maximum": lambda eta: jnp.maximum(eta, 0) + tail(eta),
    "minimum": lambda eta: eta - jnp.minimum(0, eta) + tail(-eta),
    "reflected": lambda eta: eta + jnp.maximum(-eta, 0) + tail(eta),
    "relu": lambda eta: jax.nn.relu(eta) + tail(eta),
    "where": lambda eta: jnp.where(eta > 0, eta, 0) + tail(eta),
}
LOGISTIC = {
    name: brjax.Model(lambda b, y, x, f=f: y * (x @ b) - f(x @ b), support=[0, 1])
    for name, f in SOFTPLUS.items()
} | {"numpyro": brjax.Model.from_distribution(lambda b, x: distributions.Bernoulli(logits=x @ b))}


@pytest.mark.parametrize("name", LOGISTIC)
def test_a_smooth_function_built_from_kinks_has_its_derivatives_at_them(name):
    y, x = np.array([1.0, 0, 0, 0, 1, 0]), np.column_stack([np.ones(6), [-3, -2, -1, 1, 1, 2.0]])
    for beta in (np.zeros(2), np.array([-1.0, 1])):
        for quantity in (
            derivatives.score,
            derivatives.observed_information,
            derivatives.adjustment,
        ):
            expected = flat(quantity(LOGIT, {"beta": beta}, y, x))
            assert_allclose(flat(quantity(LOGISTIC[name], beta, y, x)), expected, atol=1e-12)


@pytest.mark.parametrize("total", [100, 1000])
def test_a_count_within_rounding_of_a_whole_number_is_that_number(total):
    model = brjax.Model.from_distribution(lambda t, x: distributions.Binomial(total, logits=t))
    found = brjax.fit(model, np.array([0.29, 0.57, 0.58]) * 100, init=0.0)
    assert found.params == pytest.approx(np.log(48 / (total - 48)))
    assert brjax.fit(model, np.array([29, 57.5, 58]), init=0.0).status == Status.INVALID_DATA


def test_a_category_is_never_truncated():
    model = brjax.Model.from_distribution(
        lambda t, x: distributions.Categorical(logits=jnp.append(t, 0))
    )
    assert (
        brjax.fit(model, np.array([0, 1.7, 2, 1]), init=np.zeros(2)).status == Status.INVALID_DATA
    )


def test_float64_data_are_computed_in_float64_without_the_setting(rng):
    y, model = 1.7e9 + 30 * rng.normal(size=20), brjax.Model(normal_loglik, support="real")
    init = {"mean": y.mean(), "var": 900.0}
    with jax.enable_x64(False):
        one, many = brjax.fit(model, y, init=init), brjax.fit_many(model, y[None], init=init)
        assert [one.params["var"], many.params["var"][0]] == pytest.approx([y.var()] * 2, 1e-6)
        score = derivatives.score(model, one.params, y + 1)["mean"]
        assert score == pytest.approx(20 / y.var(), 1e-5)
        # The results serve a program in float32.
        assert one.derive(lambda p: p["mean"] - 1.7e9).params == pytest.approx(
            y.mean() - 1.7e9, 1e-5
        )
        assert jnp.sqrt(one.params["var"]) + jnp.ones(()) == pytest.approx(y.std() + 1, 1e-5)
        assert one.conf_int()[1]["mean"] - y.mean() == pytest.approx(1.96 * y.std() / 20**0.5, 1e-3)
        study = brjax.study(model, init, n=20, methods=["ml"], replicates=200, seed=0)
        assert study.table().bias["ml", "var"] == pytest.approx(-45, abs=70)
        assert not jax.config.jax_enable_x64


def test_float32_data_stay_so_beside_a_start_in_float64():
    y, x = np.array([0, 1, 1, 0, 1], np.float32), np.ones((5, 1), np.float32)
    with jax.enable_x64(False):
        beta = brjax.fit(LOGIT, y, x, init={"beta": np.zeros(1)}).params["beta"]
    assert isinstance(beta, jax.Array)
    assert beta.dtype == np.float32


def test_the_delta_methods_products_keep_their_digits_on_an_accelerator():
    estimate = brjax.fit(LOGIT, np.array([0, 1, 1.0]), np.ones((3, 1)))
    text = jax.jit(lambda own: own.derive(lambda p: 2 * p["beta"]).cov).lower(estimate).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert len(products) == 2
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("read", [lambda x: x["dose"], lambda x: x.dose])
def test_a_data_frames_columns_are_named_through_a_dict(read):
    frame, y = pd.DataFrame({"dose": [1.0, 2, 3]}), np.array([2.0, 4, 6])
    with pytest.raises(ValueError, match=r"pass `dict\(frame\)`"):
        brjax.fit(brjax.Model(lambda t, y, x: -((y - t * read(x)) ** 2)), y, frame, init=1.0)
    model = brjax.Model(lambda t, y, x: -((y - t * x["dose"]) ** 2))
    assert brjax.fit(model, y, dict(frame), init=1.0).params == pytest.approx(2)


def test_a_parameter_is_named_as_the_summary_names_it():
    y, x = np.array([0, 1, 1, 0, 1, 1.0]), np.column_stack([np.ones(6), np.arange(6)])
    by_name, by_index = (brjax.Profile(LOGIT, y, x, interest=key) for key in ("beta[1]", 1))
    assert by_name.conf_int() == by_index.conf_int()
    model = brjax.Model(LOGIT.loglik, bounds={"beta[1]": (None, 0.1)})
    found = brjax.fit(model, y, x, init={"beta": np.zeros(2)})
    assert found.params["beta"][1] == pytest.approx(0.1)
