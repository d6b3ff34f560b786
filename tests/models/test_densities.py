"""The named densities, and the samplers behind them, against SciPy's distributions."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

import brjax
from brjax import densities
from brjax.numerics import samplers

COUNTS = np.arange(400.0)


def count(p):
    if "dispersion" not in p:
        return stats.poisson(p["mean"]).pmf(COUNTS)
    return stats.nbinom(1 / p["dispersion"], 1 / (1 + p["dispersion"] * p["mean"])).pmf(COUNTS)


def inflated(p):
    return (COUNTS == 0) * p["zero"] + (1 - p["zero"]) * count(p)


def hurdle(p):
    return np.where(COUNTS == 0, p["zero"], (1 - p["zero"]) * count(p) / (1 - count(p)[0]))


DISCRETE = [
    ("negbin", count, {"mean": 6.0, "dispersion": 1.7}),
    ("negbin", count, {"mean": 3.0, "dispersion": 1e-4}),
    ("zero_inflated_poisson", inflated, {"mean": 2.5, "zero": 0.3}),
    ("zero_inflated_negbin", inflated, {"mean": 4.0, "dispersion": 0.4, "zero": 0.2}),
    ("hurdle_poisson", hurdle, {"mean": 0.3, "zero": 0.4}),
    ("hurdle_negbin", hurdle, {"mean": 1.5, "dispersion": 2.0, "zero": 0.1}),
    (
        "beta_binomial",
        lambda p: stats.betabinom(12, 0.7 / 0.4, 0.3 / 0.4).pmf(COUNTS),
        {"mean": 0.7, "dispersion": 0.4, "trials": 12.0},
    ),
]


def draws(sampler, *arguments):
    u = np.random.default_rng(0).random((200_000, sampler.uniforms))
    arguments = jax.tree.map(np.asarray, arguments)
    return np.asarray(jax.jit(jax.vmap(lambda u: sampler.draw(u, *arguments)))(u))


@pytest.mark.parametrize(("name", "masses", "p"), DISCRETE)
def test_a_count_density_has_its_masses_moments_and_draws(name, masses, p):
    density, masses = getattr(densities, name), masses(p)
    assert_allclose(np.exp(jax.jit(density.loglik)(p, COUNTS)), masses, 1e-8, 1e-300)
    mean = masses @ COUNTS
    assert_allclose(density.moments(p), [mean, masses @ (COUNTS - mean) ** 2], 1e-8)
    shares = np.mean(draws(density.simulate, p)[:, None] <= COUNTS[:60], 0)
    assert np.max(abs(shares - np.cumsum(masses)[:60])) < 0.004


@pytest.mark.parametrize(
    ("name", "law", "p"),
    [
        ("normal", stats.norm(1, 2), {"mean": 1.0, "scale": 2.0}),
        ("student", stats.t(3.5, 1, 2), {"mean": 1.0, "scale": 2.0, "df": 3.5}),
        ("zero_inflated_beta", stats.beta(0.6, 2.4), {"mean": 0.2, "precision": 3.0, "zero": 0.25}),
    ],
)
def test_a_continuous_density_has_its_values_moments_and_draws(name, law, p):
    density, kept, y = getattr(densities, name), 1 - p.get("zero", 0), law.ppf([0.01, 0.4, 0.9])
    assert_allclose(jax.jit(density.loglik)(p, y), np.log(kept) + law.logpdf(y), 1e-10)
    mean = kept * law.mean()
    assert_allclose(density.moments(p), [mean, kept * law.moment(2) - mean**2], 1e-10)
    drawn = draws(density.simulate, p)
    assert np.mean(drawn != 0) == pytest.approx(kept, abs=0.004)
    assert stats.kstest(drawn[drawn != 0], law.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("sampler", "arguments", "law"),
    [
        (samplers.Sampler(samplers.FOR_GAMMA, samplers.gamma), [0.1], stats.gamma(0.1, scale=10)),
        (samplers.Sampler(samplers.FOR_GAMMA, samplers.gamma), [1e6], stats.gamma(1e6, scale=1e-6)),
        (samplers.Sampler(2, samplers.inverse_gaussian), [3.0, 2.0], stats.invgauss(1.5, scale=2)),
    ],
)
def test_the_samplers_of_expectations_have_their_distributions(sampler, arguments, law):
    assert stats.kstest(draws(sampler, *arguments), law.cdf).pvalue > 0.01


def test_a_named_regression_with_trials_is_scipys_maximum_and_opens_again(rng):
    data = pd.DataFrame({"x": rng.normal(size=60), "n": rng.integers(3, 15, 60)})
    data["y"] = rng.binomial(data.n, rng.beta(4 * expit(data.x), 4 * expit(-data.x)))

    def law(theta):
        mean, total = expit(theta[0] + theta[1] * data.x), np.exp(-theta[2])
        return stats.betabinom(data.n, mean * total, (1 - mean) * total)

    best = optimize.minimize(lambda t: -law(t).logpmf(data.y).sum(), np.zeros(3), tol=1e-7)
    fit = brjax.regress("beta_binomial", {"mean": "y ~ x"}, data, trials="n")
    fit = pickle.loads(pickle.dumps(fit))
    assert list(fit.params.index) == ["mean:Intercept", "mean:x", "dispersion:Intercept"]
    assert_allclose([*fit.params, fit.llf], [*best.x, -best.fun], 1e-4)
    fitted = law(fit.params.to_numpy())
    assert_allclose(fit.predict(data, which="response"), fitted.mean())
    assert_allclose(fit.predict(data[["x"]])["mean"], fitted.mean() / data.n)
    assert_allclose(fit.residuals("pearson"), (data.y - fitted.mean()) / fitted.std())
    slopes = fit.params["mean:x"] * fitted.mean() * (1 - fitted.mean() / data.n)
    assert fit.marginal_effects().estimate["x"] == pytest.approx(slopes.mean(), 1e-6)


def test_a_named_density_with_an_offset_is_reduced_as_the_built_in_model_is():
    """Median reduction does not depend on the scale of the dispersion."""
    data = brjax.datasets.load("salmonella").assign(plates=lambda d: np.log(1 + d.index % 2))
    formula, options = "colonies ~ log_dose", {"offset": "plates", "method": "median"}
    named = brjax.regress("negbin", {"mean": formula}, data, **options)
    built_in = brjax.negbin(formula, data, **options)
    assert_allclose(named.params, [*built_in.params, *np.log(built_in.auxiliary)], 1e-5)
    assert_allclose(named.predict(data, which="response"), built_in.predict(), 1e-5)


@pytest.mark.parametrize(
    ("name", "formulas", "options", "message"),
    [
        ("zip", {"mean": "y ~ 1"}, {}, "one of.*zero_inflated_poisson"),
        ("negbin", {"mu": "y ~ 1"}, {}, "'mu'.*mean.*dispersion"),
        ("negbin", {"mean": "y ~ 1"}, {"support": "real"}, "brings its own `support`"),
        ("negbin", {"mean": "y ~ 1"}, {"trials": "n"}, "takes no `trials`"),
        ("beta_binomial", {"mean": "y ~ 1"}, {}, "needs `trials`"),
        ("beta_binomial", {"mean": "y ~ 1"}, {"trials": "n"}, "'y'.*cannot exceed `trials`"),
        ("zero_inflated_beta", {"mean": "y ~ 1"}, {}, "'y' is out of range"),
    ],
)
def test_a_name_refuses_what_does_not_suit_it(name, formulas, options, message):
    with pytest.raises(ValueError, match=message):
        brjax.regress(name, formulas, {"y": [0, 1, 5, 2], "n": [3, 3, 3, 3]}, **options)
