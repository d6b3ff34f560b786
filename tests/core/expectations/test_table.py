"""The tuned path of a model written from its density gives the plain answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from jax.scipy.special import gammaln
from scipy import special

import brjax
from brjax import Model, Status, derivatives, methods, models
from brjax.core.expectations import table
from brjax.core.spaces import predictor as predictor_space
from tests.common import approx, flat, logistic_data


def gamma(theta, y, x):
    shape, mean = 1 / theta["dispersion"], jnp.exp(x @ theta["beta"])
    return shape * jnp.log(shape * y / mean) - shape * y / mean - gammaln(shape) - jnp.log(y)


def beta(theta, y, x):
    mean = jax.nn.sigmoid(x @ theta["beta"])
    return jstats.beta.logpdf(y, mean * theta["precision"], (1 - mean) * theta["precision"])


def poisson(theta, y, x):
    return jstats.poisson.logpmf(y, jnp.exp(x @ theta["beta"]))


def within(found, expected, errors=1e-5):
    np.testing.assert_array_equal(found.status, Status.CONVERGED)
    se = flat(expected.se)
    np.testing.assert_allclose(flat(found.params) / se, flat(expected.params) / se, 0, errors)
    np.testing.assert_allclose(flat(found.se), se, errors)


@pytest.mark.parametrize("method", ["mean", "median"])
def test_a_gamma_regression_is_the_built_in_one_at_every_shape(rng, method):
    """The short rule serves the large shapes, and must be refined or replaced for the small."""
    x = logistic_data(rng, 25, 3)[1]
    shapes = np.array([0.15, 0.5, 1, 4, 300])[:, None]
    ys = rng.gamma(shapes, np.exp(x @ [3, 0.5, -0.5]) / shapes)
    init = {"beta": np.zeros(3), "dispersion": 1.0}
    found = brjax.fit_many(Model(gamma, support="positive"), ys, x, init=init, method=method)
    within(found, brjax.fit_many(models.GLM("gamma", "log"), ys, x, method=method))


def test_the_tuned_path_lowers_for_cuda():
    model, init = Model(gamma, support="positive"), {"beta": np.zeros(3), "dispersion": 1.0}
    fit = jax.jit(lambda ys, x: brjax.fit_many(model, ys, x, init=init, method="mean"))
    text = fit.trace(np.ones((4, 25)), np.ones((25, 3))).lower(lowering_platforms=("cuda",))
    assert "callback" not in text.as_text()
    assert "lapack" not in text.as_text()


def test_a_poisson_regression_is_the_built_in_one_at_every_mean(rng):
    x = logistic_data(rng, 25, 3)[1]
    ys = rng.poisson(np.exp(x @ [0, 0.5, -0.5] + np.log([0.05, 3, 100, 2e4])[:, None]))
    found = brjax.fit_many(
        Model(poisson, support="counts"), ys, x, init={"beta": np.zeros(3)}, method="mean"
    )
    within(found, brjax.fit_many(models.GLM("poisson"), ys, x, method="mean"))


def test_jaxs_own_beta_density_passes_the_mass_check(rng):
    x = logistic_data(rng, 25, 2)[1]
    mean = special.expit(x @ [0.8, 0.7])
    ys = rng.beta(12 * mean, 12 * (1 - mean), (8, 25))
    init = {"beta": np.zeros(2), "precision": 1.0}
    found = brjax.fit_many(Model(beta, support="unit"), ys, x, init=init, method="mean")
    within(found, brjax.fit_many(models.Beta(), ys, x, method="mean"), 1e-4)


def pareto(theta, y, x):
    return -jnp.log(theta[1]) - (1 + 1 / theta[0]) * jnp.log1p(theta[0] * y / theta[1])


@pytest.mark.parametrize("shape", [0.5, 0.05, -0.1, -0.25, -0.29, -0.325, -0.4])
def test_the_generalised_pareto_bias_is_the_closed_form_or_missing(shape):
    """Giles, Feng and Godwin (2016). The third moments are infinite below a shape of −1/3."""
    model, theta, y = Model(pareto, support="positive"), np.array([shape, 2.0]), np.ones(1)
    adjustment = derivatives.adjustment(model, theta, y)
    if shape < -0.3:
        assert np.isnan(adjustment).all()
        return
    bias = np.array([-(1 + shape) * (3 + shape), 2 * (3 + 5 * shape + 4 * shape**2)])
    information = derivatives.expected_information(model, theta, y)
    np.testing.assert_allclose(
        -np.linalg.solve(information, adjustment), bias / (1 + 3 * shape), 1e-4
    )


def test_a_truncated_density_is_integrated_to_its_end():
    def truncated(rate, y, x):
        density = jnp.log(rate) - rate * y - jnp.log(-jnp.expm1(-rate))
        return jnp.where(y < 1, density, -jnp.inf)

    found = derivatives.expected_information(
        Model(truncated, support="positive"), 2.0, np.ones(1) / 2
    )
    assert found[0, 0] == approx(1 / 4 - 1 / (4 * np.sinh(1) ** 2))


def test_heavy_tails_and_steep_walls_are_refined_until_they_are_right():
    """The Fréchet law has both. Its logarithm is Gumbel, and the Cauchy scale has A = −1/(2σ)."""

    def frechet(t, y, x):
        return gumbel(t, jnp.log(y + 2), x) - jnp.log(y + 2)

    def gumbel(t, y, x):
        return -jnp.log(t[1]) - (y - t[0]) / t[1] - jnp.exp((t[0] - y) / t[1])

    hard, easy = (
        derivatives.adjustment(Model(f, support="real"), np.array([0.5, 0.7]), np.ones(1))
        for f in (frechet, gumbel)
    )
    np.testing.assert_allclose(hard, easy, 1e-4)
    cauchy = Model(lambda t, y, x: jstats.cauchy.logpdf(y, 0, t), support="real")
    # The observation guides the rule. At 0 its points are symmetric, like the density.
    ys = np.append(0, np.linspace(-5, 5, 200))[:, None]
    found = jax.vmap(lambda y: derivatives.adjustment(cauchy, 2.0, y))(ys)
    np.testing.assert_allclose(found, -1 / 4, 1e-5)


def test_a_scale_parameter_keeps_its_sign(rng):
    """JAX's normal density is even in the scale. Mean reduction divides by n − p − ½."""
    x = logistic_data(rng, 12, 2)[1]
    ys = x @ [1, 0.5] + rng.normal(size=(60, 12)) * np.geomspace(1e-3, 1, 60)[:, None]
    model = Model(lambda t, y, x: jstats.norm.logpdf(y, x @ t[:2], t[2]), support="real")
    found = brjax.fit_many(model, ys, x, init=np.array([0, 0, 1.0]), method="mean")
    np.testing.assert_allclose(found.params[:, 2] ** 2, np.linalg.lstsq(x, ys.T)[1] / 9.5, 1e-5)


def test_a_second_mode_is_not_lost():
    def mixture(share, y, x):
        return jnp.log(share * jstats.norm.pdf(y) + (1 - share) * jstats.norm.pdf(y, 12, 2))

    found = derivatives.expected_information(Model(mixture, support="real"), 0.99, np.zeros(1))
    assert found[0, 0] == pytest.approx(1 / (0.99 * 0.01), rel=1e-3)


def weibull(theta, y, x):
    z = theta[0] * (jnp.log(y) - x["design"] @ theta[1:] - x["offset"])
    return jnp.log(theta[0] / y) + z - jnp.exp(z)


@pytest.mark.parametrize("few", [4, 0], ids=["tabulated", "directional"])
def test_predictors_tables_and_chunks_change_no_estimate_or_derivative(rng, monkeypatch, few):
    y, weights = rng.weibull(2, 12), rng.integers(0, 3, 12) * 1.0
    x = {"design": logistic_data(rng, 12, 2)[1], "offset": rng.normal(size=12) / 5}

    def fit(x):
        model, init = Model(weibull, support="positive"), np.array([1.0, 0, 0])
        return brjax.fit(model, y, x, init=init, weights=weights, method="mean").params.sum()

    tuned = flat(jax.value_and_grad(fit)(x))
    jax.clear_caches()
    monkeypatch.setattr(predictor_space, "FEW_PREDICTORS", 0)
    monkeypatch.setattr(table, "FEW_PREDICTORS", few)
    monkeypatch.setattr(table, "_POINTS_TOGETHER", 5 * 160)
    np.testing.assert_allclose(flat(jax.value_and_grad(fit)(x)), tuned, atol=1e-5)
    jax.clear_caches()


@pytest.mark.parametrize("kind", ["aft", "wide"])
def test_the_memory_of_expectations_does_not_grow_with_rows_times_points(kind):
    def bytes_for(rows):
        y, x = jnp.ones(rows), jnp.ones((rows, 5))
        if kind == "aft":
            model, init = models.AFT(censoring=([1, 2], [0.5, 0.5])), None
            y = {"time": y, "event": y}
        else:
            model = Model(lambda t, y, x: jstats.norm.logpdf(y, x @ jnp.exp(t)), support="real")
            init = np.zeros(5)
        fit = jax.jit(lambda y, x: brjax.fit(model, y, x, init=init, method="mean"))
        return fit.lower(y, x).compile().memory_analysis().temp_size_in_bytes

    assert bytes_for(1_000_000) < 1e9


def test_ml_takes_expectations_only_for_its_standard_errors():
    """The support is wrong, so any expectation fails the mass check."""
    model, y = Model(lambda t, y, x: -((y - t) ** 2) / 2, support="real"), np.array([1.0, 3])
    found = brjax.fit(model, y, init=0.0, method=methods.ML(information="observed"))
    np.testing.assert_allclose([found.params, found.se], [2, 0.5**0.5])
