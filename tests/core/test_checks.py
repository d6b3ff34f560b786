"""Each condition of the check rejects an answer by itself, and false answers are not reported."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import beta, cauchy, nbinom, norm, poisson
from scipy import optimize, special, stats

import brjax
from brjax import Status, models
from brjax.core.checks import Demands, check_answer
from brjax.core.estimates.estimate import Fit, Root
from tests.common import flat

ALL = Demands(accurate_score=True, regular_covariance=True, curvature=True)
APART = np.array([-5.0, -4, -3, 3, 4, 5])
CAUCHY = brjax.Model(lambda m, y, x: cauchy.logpdf(y, m), support="real")
NORMAL = brjax.Model(lambda p, y, x: norm.logpdf(y, p["m"], p["s"]), support="real")
MODE = optimize.brentq(lambda m: np.sum((APART - m) / (1 + (APART - m) ** 2)), 2, 5, xtol=1e-14)


def negative_binomial(p, y, _):
    size = jnp.exp(p["log_size"])
    return nbinom.logpmf(y, size, size / (size + jnp.exp(p["log_mean"])))


def product(p, y, x):
    return norm.logpdf(y, p["a"] * p["b"] * x, p["s"])


def status_of(likelihood, params, cov, mc_cov=None, **evidence):
    """The status of an answer that the solver calls converged, unless it has another `account`."""
    passing = {"distance": 1e-9, "tolerance": 1e-4, "objective": -1.0, "attracts": False}
    passing |= {"definite": True, "accurate": True, "has_settled": True, "at_edge": False}
    root = passing | {"account": np.int32(Status.CONVERGED)} | evidence
    position, converged = likelihood.geometry.position(params), jnp.int32(Status.CONVERGED)
    root = Root(**{name: jnp.asarray(value) for name, value in root.items()})
    fit = Fit(position, jnp.atleast_2d(cov), converged, converged, mc_cov, root=root)
    return Status(int(jax.jit(lambda fit: check_answer(likelihood, fit, ALL))(fit)))


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({}, Status.CONVERGED),
        ({"objective": -np.inf}, Status.OUT_OF_RANGE),
        ({"distance": 0.01}, Status.STALLED),
        ({"distance": np.nan}, Status.STALLED),
        ({"definite": False}, Status.SINGULAR),
        ({"accurate": False}, Status.BAD_MASS),
        ({"has_settled": False}, Status.DIVERGED),
        ({"at_edge": True}, Status.OUT_OF_RANGE),
        ({"account": np.int32(Status.STALLED)}, Status.CONVERGED),
        ({"account": np.int32(Status.DIVERGED), "distance": 0.01}, Status.DIVERGED),
        ({"cov": np.inf}, Status.SINGULAR),
        ({"params": 0.0}, Status.STALLED),
        ({"params": 0.0, "attracts": True}, Status.CONVERGED),
    ],
)
def test_one_condition_alone_rejects_an_answer(change, status):
    likelihood = CAUCHY.bind(jnp.asarray(APART), None, 1.0)
    assert status_of(likelihood, **{"params": MODE, "cov": 1 / 3} | change) == status


@pytest.mark.parametrize("many", [False, True])
def test_what_is_reported_belongs_to_the_reported_point(many):
    # With so loose a tolerance, any step beyond the last evaluation would show.
    model, method = models.GLM("poisson"), brjax.methods.ML(tolerance=0.05)
    x, y = np.column_stack([np.ones(6), APART]), np.array([0.0, 2, 1, 4, 9, 7])
    fit = (brjax.fit_many if many else brjax.fit)(model, y[None] if many else y, x, method=method)
    mean = np.exp(x @ np.ravel(fit.params["beta"]))
    np.testing.assert_allclose(np.linalg.inv(np.squeeze(fit.cov)), x.T * mean @ x, 1e-12)


def test_a_covariance_that_is_singular_to_rounding_rejects_an_answer():
    likelihood = NORMAL.bind(jnp.asarray(APART), None, at := {"m": 0.0, "s": APART.std()})
    assert status_of(likelihood, at, np.array([[1, 0.999], [0.999, 1]])) == Status.CONVERGED
    assert status_of(likelihood, at, np.array([[1, 1], [1, 1 + 1e-14]])) == Status.SINGULAR


def test_rounding_error_alone_rejects_an_answer():
    y, start = jnp.array([3.0, 4, 4, 5, 3, 4]), {"log_mean": 1.0, "log_size": 1.0}
    likelihood = brjax.Model(negative_binomial).bind_plainly(y, None, start, None, 6)
    near, far = ({"log_mean": np.log(23 / 6), "log_size": size} for size in (3.0, 28.0))
    assert status_of(likelihood, near, np.diag([0.1, 1e6]), attracts=True) == Status.CONVERGED
    assert status_of(likelihood, far, np.diag([0.1, 1e6]), attracts=True) == Status.DIVERGED


def test_an_approximations_error_alone_rejects_an_answer():
    likelihood = CAUCHY.bind(jnp.asarray(APART), None, 1.0)
    for size, status in ((1e-4, Status.CONVERGED), (0.1, Status.COARSE_GRID)):
        coarse = likelihood.with_density(error=lambda m, y, x, c=size: c * m[0], error_limit=0.01)
        noisy = likelihood.with_density(noise_limit=0.05)
        assert status_of(coarse, MODE, 1 / 3) == status
        assert status_of(noisy, MODE, 1 / 3, jnp.full((1, 1), size**2)) == status


@pytest.mark.parametrize("method", ["ml", "mean", "median", "jeffreys"])
def test_a_start_at_a_minimum_leads_to_a_maximum(method):
    def estimate(y):
        return brjax.fit(CAUCHY, y, init=0.0, method=method).params

    assert abs(estimate(APART)) == pytest.approx(MODE, abs=1e-6)
    assert jax.jit(estimate)(APART) == pytest.approx(float(estimate(APART)), abs=1e-9)


def test_a_built_in_model_leaves_a_saddle():
    x, y = np.linspace(-2, 2, 9), np.array([30, 3, 1, 1, 1, 1, 1, 3, 30.0])
    design, start = (
        np.column_stack([np.ones(9), x]),
        {"beta": [np.log(y.mean()), 0], "dispersion": y.var()},
    )
    fit = brjax.fit(models.GLM("gaussian", "log"), y, design, init=start)
    best = optimize.least_squares(
        lambda b: y - np.exp(design @ b), [0, 1.0], gtol=1e-14, ftol=1e-15
    )
    np.testing.assert_allclose(abs(fit.params["beta"]), abs(best.x), 1e-5)


def test_an_unbiased_variance_stands_where_the_observed_information_is_indefinite(rng):
    x, ys = rng.normal(size=(10, 8)), rng.normal(size=(20, 10))
    fits = brjax.fit_many(models.GLM("gaussian"), ys, x, method="mean")
    np.testing.assert_allclose(fits.params["dispersion"], np.linalg.lstsq(x, ys.T)[1] / 2, 1e-7)


@pytest.mark.parametrize(("method", "divisor"), [("ml", 5), ("mean", 3.5), ("correction", None)])
def test_a_scale_has_the_sign_of_its_start(rng, method, divisor):
    ys = rng.normal(size=(300, 5))
    above, below = (
        brjax.fit_many(NORMAL, ys, init={"m": 0.0, "s": s}, method=method) for s in (2.0, -2.0)
    )
    expected = ys.std(1) * (1 + 3 / 20 if divisor is None else (5 / divisor) ** 0.5)
    np.testing.assert_allclose(above.params["s"], expected, 1e-5)
    np.testing.assert_allclose(below.params["s"], -expected, 1e-5)


def test_a_mirrored_estimate_has_mirrored_covariances_and_derivatives(rng):
    model = brjax.Model(lambda p, y, x: norm.logpdf(y, p[0] * p[1] ** 2, p[1]))
    ys = 1 + 0.3 * rng.normal(size=(40, 18))

    def fitted(y):
        fit = brjax.fit(model, y, init=np.array([1.0, 3.0]))
        return fit.params[1], fit.cov[0, 1]

    slopes, covariances = jax.vmap(jax.grad(fitted, has_aux=True))(ys)
    np.testing.assert_allclose(slopes, stats.zscore(ys, 1) / 18, atol=1e-7)
    np.testing.assert_allclose(covariances, -ys.mean(1) / ys.std(1) / 18, 1e-5)


def test_an_estimate_of_zero_is_not_mirrored():
    ys = np.array([-1.0, 0, 1]) - np.array([[1e-15], [0], [-1e-15]])
    slopes = jax.vmap(
        jax.grad(lambda y: brjax.fit(NORMAL, y, init={"m": 1.0, "s": 1.0}).params["m"])
    )(ys)
    np.testing.assert_allclose(slopes, 1 / 3)


@pytest.mark.parametrize(("method", "support"), [("ml", None), ("ml", "real"), ("mean", "real")])
def test_a_product_of_parameters_is_singular(rng, method, support):
    x, start = rng.normal(size=30), {"a": 1.0, "b": 0.5, "s": 1.0}
    ys = 2 * x + rng.normal(size=(200 if support is None else 16, 30))
    fits = brjax.fit_many(brjax.Model(product, support=support), ys, x, init=start, method=method)
    np.testing.assert_array_equal(fits.status, Status.SINGULAR)


def test_a_size_that_runs_to_infinity_is_named(rng):
    ys = rng.poisson(4, (200, 60))
    fits = brjax.fit_many(
        brjax.Model(negative_binomial), ys, init={"log_mean": 1.0, "log_size": 1.0}
    )
    is_finite = ys.var(1) > ys.mean(1)
    np.testing.assert_array_equal(fits.converged, is_finite)
    assert np.all(fits.status[~is_finite] == Status.DIVERGED)
    np.testing.assert_allclose(fits.params["log_mean"][is_finite], np.log(ys.mean(1))[is_finite])
    assert "estimate of `log_size` runs to infinity" in fits.message


@pytest.mark.parametrize("start", [(0.0, 0.0), (1.0, -1.0)])
def test_a_skew_normal_passes_its_stationary_point(start):
    def loglik(p, y, x):
        return jnp.log(2) + norm.logpdf(y, p[0], p[1]) + norm.logcdf(p[2] * (y - p[0]) / p[1])

    ys = stats.skewnorm.rvs(4, size=(40, 100), random_state=np.random.default_rng(1))
    fits, plain = (
        brjax.fit_many(brjax.Model(loglik), ys, init=np.array([centre, 1, shape]))
        for centre, shape in (start, (0.0, 1.0))
    )
    np.testing.assert_allclose(fits.params, plain.params, 1e-5, 1e-6)
    assert fits.converged.sum() > 37
    assert fits.loglik[0] == pytest.approx(
        -stats.skewnorm.nnlf(stats.skewnorm.fit(ys[0]), ys[0]), abs=1e-5
    )


@pytest.mark.parametrize(
    ("loglik", "support", "error"),
    [
        (lambda m, y, x: -((y - m) ** 2) / 2, "real", 0.5),
        (lambda m, y, x: y * jnp.log(m) - m, "counts", (3.5 / 4) ** 0.5),
    ],
)
def test_maximum_likelihood_needs_no_constant(loglik, support, error):
    def fitted(y):
        fit = brjax.fit(brjax.Model(loglik, support=support), y, init=0.5)
        return fit.params, fit.se

    for way in (fitted, jax.jit(fitted)):
        np.testing.assert_allclose(way(np.array([2.0, 3, 5, 4])), [3.5, error])


def test_a_derivative_that_is_nan_is_reported_with_its_row():
    model = brjax.Model(lambda t, y, x: poisson.logpmf(y, 1 + jnp.sqrt(t * x)))
    fit = brjax.fit(model, np.array([2.0, 3, 1, 4]), np.array([1.0, 2, 0, 3]), init=1.0)
    assert "derivatives are NaN or infinite for 1 of 4 units, first in row 2" in fit.message


def inflated_beta(p, y, x):
    inside = jnp.log1p(-p["zero"]) + beta.logpdf(jnp.where(y == 0, 0.5, y), p["a"], p["b"])
    return jnp.where(y == 0, jnp.log(p["zero"]), inside)


def test_an_atom_that_the_support_lacks_is_named(rng):
    def inflated_exponential(p, y, x):
        return jnp.where(y == 0, jnp.log(p[0]), jnp.log((1 - p[0]) * p[1]) - p[1] * y)

    y = rng.exponential(size=40) * (rng.random(40) > 0.25)
    model = brjax.Model(inflated_exponential, support="positive")
    refused = brjax.fit(model, y, init=np.array([0.3, 1]), method="mean")
    assert "support={'atoms': [0.0], 'on': 'positive'}" in refused.message


def test_an_atom_is_in_the_expectations_and_the_draws(rng):
    y, start = rng.beta(3, 5, 40) * (rng.random(40) > 0.25), {"zero": 0.3, "a": 2.0, "b": 4.0}
    model = brjax.Model(inflated_beta, support={"atoms": [0], "on": "unit"})
    fit = brjax.fit(model, y, init=start, method="mean")
    a, b, zero = flat(fit.params)
    assert zero == pytest.approx(np.mean(y == 0), 1e-6)
    information = np.diag(special.polygamma(1, [a, b])) - special.polygamma(1, a + b)
    np.testing.assert_allclose(fit.cov[:2, :2], np.linalg.inv(40 * (1 - zero) * information), 1e-5)

    drawn, status = jax.jit(model.bind(None, None, start, None, 4000).draw)(
        jax.random.key(0), flat(start)
    )
    assert status == Status.CONVERGED
    assert np.mean(drawn == 0) == pytest.approx(0.3, abs=0.025)
    assert stats.kstest(np.asarray(drawn)[drawn > 0], stats.beta(2, 4).cdf).pvalue > 0.01


def test_a_normal_that_is_censored_at_zero_has_tobins_information():
    def tobit(m, y, x):
        return jnp.where(y == 0, norm.logcdf(-m), jnp.where(y > 0, norm.logpdf(y, m), -jnp.inf))

    below, height = stats.norm.cdf(-0.3), stats.norm.pdf(0.3)
    for on in ("real", "positive"):
        model = brjax.Model(tobit, support={"atoms": [0], "on": on})
        information = brjax.derivatives.expected_information(model, 0.3, np.array([0.0, 1]))
        assert information[0, 0] / 2 == pytest.approx(
            1 - below - 0.3 * height + height**2 / below, 1e-5
        )


@pytest.mark.parametrize(
    "support", [{"atoms": [0]}, {"atoms": [], "on": "unit"}, {"atoms": [0], "on": "counts"}]
)
def test_a_malformed_support_with_atoms_is_refused(support):
    with pytest.raises(ValueError, match="point masses"):
        brjax.Model(inflated_beta, support=support)


@pytest.mark.parametrize("seed", range(1, 6))  # with seed 0, Newton finds no root either
def test_stacked_estimating_equations_are_solved_from_zeros(seed):
    rng = np.random.default_rng(seed)
    x = np.stack(
        [np.ones((15, 4)), np.repeat(rng.random((15, 1)) < 0.5, 4, 1), rng.normal(size=(15, 4))], 2
    )
    y = 1.0 * (rng.logistic(size=(15, 4)) + rng.normal(size=(15, 1)) < x @ [-1.5, 1, 0.5])

    def psi(theta, y, x):
        mean = jax.nn.sigmoid(x @ theta[:3])
        deviation = jnp.sqrt(mean * (1 - mean))
        residuals, correlation = (y - mean) / deviation, theta[3] + (1 - theta[3]) * jnp.eye(4)
        pairs = jnp.triu(jnp.outer(residuals, residuals) - theta[3], 1).sum()
        return jnp.append(x.T @ (deviation * jnp.linalg.solve(correlation, residuals)), pairs)

    fit = brjax.fit(brjax.EstimatingEquations(psi), y, x, init=np.zeros(4))
    np.testing.assert_allclose(jax.vmap(psi, (None, 0, 0))(fit.params, y, x).sum(0), 0, atol=1e-6)
