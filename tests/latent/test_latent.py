"""Marginal likelihoods, against integrals, dense formulas and a user's own `Latent`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import integrate, optimize, stats
from scipy.special import expit

import brjax
from brjax import Status
from brjax.methods import MCEM, MCNR, Mean
from brjax.models import AR1, GLMM, LMM, PQL
from tests.common import approx, flat

ONES = np.ones((12, 1))
TRIALS = {"design": ONES, "trials": np.full(12, 6.0)}
SUCCESSES = np.array([0, 1, 1, 2, 6, 3, 0, 4, 5, 2, 1, 0.0])


def binomial(theta, u, y, x):
    eta = theta["beta"][0] + u
    return y * eta - 6 * jax.nn.softplus(eta) + gammaln(7) - gammaln(y + 1) - gammaln(7 - y)


def normal(theta, u, x):
    return -(jnp.log(2 * jnp.pi * theta["var"]) + u**2 / theta["var"]) / 2


def loglik_at(model, theta, y, x):
    def evaluate(model):
        likelihood = model.bind(jnp.asarray(y), jnp.asarray(x), theta, None, len(y))
        return likelihood.loglik(likelihood.start())

    return float(jax.jit(evaluate)(model))


def dense_laplace(y, eta, cov):
    b = np.zeros(len(y))
    for _ in range(60):
        mean = np.exp(eta + b)
        b += 0.5 * (np.linalg.solve(np.eye(len(y)) + cov * mean, cov @ (y - mean + mean * b)) - b)
    determinant = np.linalg.slogdet(np.eye(len(y)) + cov * mean)[1]
    return stats.poisson(mean).logpmf(y).sum() - (y - mean) @ b / 2 - determinant / 2


@pytest.mark.parametrize("layout", ["uneven slopes", "nested", "crossed", "series"])
def test_laplace_matches_the_dense_formula(rng, layout):
    x, y = np.column_stack([np.ones(40), rng.normal(size=40)]), rng.poisson(3, 40) * 1.0
    a, b, beta = rng.integers(0, 5, 40), rng.geometric(0.35, 40), np.array([1, 0.2])
    if layout == "series":
        times = rng.choice(70, 40, replace=False)
        model, own = (
            AR1("poisson", times, a % 2, approximation="laplace"),
            {"rho": -0.6, "var": 0.5},
        )
        cov = 0.5 * (-0.6) ** abs(times - times[:, None]) * (a % 2 == a[:, None] % 2)
    else:
        random = {
            "uneven slopes": [(b, x)],
            "nested": [(a, x), (3 * a + b % 3, x[:, :1])],
            "crossed": [(a, x[:, :1]), (b, x)],
        }[layout]
        sigma = np.array([[0.4, -0.1], [-0.1, 0.3]])
        parts = [sigma[: z.shape[1], : z.shape[1]] for _, z in random]
        model = GLMM("poisson", random, approximation="laplace")
        own = {"random": [s[np.tril_indices(len(s))] for s in parts]}
        cov = sum(
            (g == g[:, None]) * (z @ s @ z.T) for (g, z), s in zip(random, parts, strict=True)
        )
    assert loglik_at(model, {"beta": beta, **own}, y, x) == approx(
        dense_laplace(y, x @ beta, cov), rel=1e-10
    )


def test_quadrature_in_two_dimensions_and_the_grid_match_integrals():
    y, z = np.array([2.0, 5.0]), np.array([[1, -1], [1, 0.5]])
    sigma, twice = np.array([[0.4, -0.1], [-0.1, 0.3]]), np.tile(z, (2, 1))

    def exact(cov):
        grid = np.linspace(-6, 6, 301)
        b = np.stack(np.meshgrid(grid, grid), -1)
        heights = stats.poisson(np.exp(1 + b)).pmf(y).prod(-1) * stats.multivariate_normal(
            cov=cov
        ).pdf(b)
        return 2 * np.log(integrate.trapezoid(integrate.trapezoid(heights, grid), grid))

    groups, arrays = [0, 0, 1, 1], (np.tile(y, 2), ONES[:4])
    model = GLMM("poisson", [(groups, twice)], approximation="quadrature", nodes=20)
    theta = {"beta": np.ones(1), "random": [np.array([0.4, -0.1, 0.3])]}
    assert loglik_at(model, theta, *arrays) == approx(exact(z @ sigma @ z.T), rel=1e-8)
    model = AR1("poisson", [0, 1, 5, 6], groups, approximation="quadrature")
    found = loglik_at(model, {"beta": np.ones(1), "rho": 0.6, "var": 0.5}, *arrays)
    assert found == approx(exact([[0.5, 0.3], [0.3, 0.5]]), rel=1e-8)


@pytest.mark.parametrize(
    "method", ["mean", "irbm", Mean("observed"), Mean("doubly_observed")], ids=str
)
def test_a_users_latent_model_gets_the_built_in_answer(method):
    """The two share no code for modes, derivatives or expectations."""
    own = brjax.Latent(binomial, normal, approximation="quadrature", nodes=40, support=range(7))
    found = brjax.fit(own, SUCCESSES, init={"beta": np.zeros(1), "var": 1.0}, method=method)
    model = GLMM("binomial", [(np.arange(12), None)], approximation="quadrature", nodes=40)
    built_in = brjax.fit(model, SUCCESSES, TRIALS, method=method)
    assert found.converged
    np.testing.assert_allclose(
        flat((found.params, found.se)), flat((built_in.params, built_in.se)), rtol=1e-6
    )


def test_monte_carlo_em_reaches_the_maximum_within_its_error():
    def loss(theta):
        z, w = np.polynomial.hermite_e.hermegauss(100)
        return -np.log(
            stats.binom(6, expit(theta[0] + abs(theta[1]) ** 0.5 * z)).pmf(SUCCESSES[:, None]) @ w
        ).sum()

    exact = optimize.minimize(loss, [0, 1], method="Nelder-Mead", tol=1e-9).x
    init = {"beta": np.zeros(1), "var": 1.0}
    found = brjax.fit(brjax.Latent(binomial, normal), SUCCESSES, init=init, method=MCEM())
    assert np.all(abs(flat(found.params) - exact) < 3 * flat(found.mc_se))
    assert np.all(flat(found.mc_se) < 0.05 * flat(found.se))
    assert 0.5 < found.diagnostics["acceptance_rate"] < 1
    with pytest.raises(TypeError, match="no derivatives"):
        jax.eval_shape(
            jax.grad(
                lambda y: brjax.fit(
                    brjax.Latent(binomial, normal), y, init=init, method=MCNR()
                ).params["var"]
            ),
            SUCCESSES,
        )


def test_every_small_data_set_gets_a_meaningful_status():
    """Claassen's 10 subjects with 2 trials, in all 66 ways."""
    counts = np.array([(a, b, 10 - a - b) for a in range(11) for b in range(11 - a)])
    ys = np.array([np.repeat([0.0, 1, 2], own) for own in counts])
    model = GLMM("binomial", [(np.arange(10), None)], approximation="quadrature", nodes=17)
    fits = brjax.fit_many(model, ys, {"design": ONES[:10], "trials": np.full(10, 2.0)})
    share = ys.mean(1) / 2
    excess = ys.var(1) - 2 * share * (1 - share)
    expected = np.where(excess > 1e-9, Status.CONVERGED, Status.BOUNDARY)
    np.testing.assert_array_equal(
        fits.status, np.where(counts[:, 1] == 0, Status.DIVERGED, expected)
    )
    assert np.isfinite(fits.se["beta"][fits.converged]).all()


@pytest.mark.parametrize(("method", "linear"), [(PQL(), "reml"), ("ml", "ml")], ids=["pql", "ml"])
def test_a_gaussian_glmm_is_the_linear_mixed_model(rng, method, linear):
    groups, x = np.arange(40) // 4, np.column_stack([np.ones(40), rng.normal(size=40)])
    y = 100 * (rng.normal(size=40) + rng.normal(size=10)[groups])
    found = brjax.fit(GLMM("gaussian", [(groups, None)]), y, x, method=method).params
    exact = brjax.fit(LMM([(groups, None)]), y, x, method=linear).params
    np.testing.assert_allclose(
        flat(found), flat((exact["beta"], exact["residual"], exact["random"])), rtol=1e-6
    )


def test_monte_carlo_expectations_agree_with_the_sum_over_outcomes():
    model = GLMM("binomial", [(np.arange(12), None)], approximation="quadrature")
    fixed = GLMM("binomial", [(np.arange(12), None)], approximation="quadrature", draws=512)
    exact = brjax.fit(model, SUCCESSES, TRIALS, method="mean")
    drawn = jax.jit(lambda x: brjax.fit(fixed, SUCCESSES, x, method="mean"))(TRIALS)
    assert exact.mc_se is None
    assert np.all(abs(flat(drawn.params) - flat(exact.params)) < 3.5 * flat(drawn.mc_se))


def test_the_estimate_is_differentiable_through_the_mode_and_lowers_for_cuda():
    model = GLMM("binomial", [(np.arange(12), None)])

    def variance(y):
        return brjax.fit(model, y, TRIALS).params["random"][0][0]

    move = np.eye(12)[3] * 1e-4
    both = jax.jit(jax.value_and_grad(variance))
    assert both(SUCCESSES)[1][3] == approx(
        (both(SUCCESSES + move)[0] - both(SUCCESSES - move)[0]) / 2e-4, rel=1e-5
    )
    assert "callback" not in both.trace(SUCCESSES).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("mean", [0.01, 4, 900, 4e6])
def test_counts_are_drawn_by_exact_inversion(mean):
    u = np.linspace(1e-6, 1 - 1e-6, 2001)
    for family, x, exact, eta in (
        ("poisson", {}, stats.poisson(mean), np.log(mean)),
        (
            "binomial",
            {"trials": np.ceil(3 * mean)},
            stats.binom(np.ceil(3 * mean), 0.7),
            np.log(0.7 / 0.3),
        ),
    ):
        quantile = brjax.models.GLM(family)._family.density(x).quantile
        found = jax.jit(jax.vmap(quantile, (0, None, None)))(u, np.array([eta]), x)
        assert np.mean(found != exact.ppf(u)) < (0.002 if mean > 1e5 else 1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: AR1("poisson", [1, 2, 2, 3]), "time 2 is duplicated"),
        (lambda: AR1("poisson", [1, 2.5, 3]), "whole numbers"),
        (
            lambda: brjax.fit(AR1("poisson", np.arange(12)), SUCCESSES, ONES, method="irbm"),
            "independent units.*'ib'",
        ),
        (lambda: brjax.fit(brjax.models.GLM("poisson"), SUCCESSES, ONES, method="pql"), "GLMMs"),
        (
            lambda: brjax.Latent(binomial, normal, approximation="laplace", support=range(7)),
            "quadrature",
        ),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_study_takes_its_columns_as_numpy_arrays():
    model = GLMM("binomial", [(np.arange(40), None)])
    x = {"design": np.ones((40, 1)), "trials": np.full(40, 30.0)}
    truth = {"beta": np.array([0.5]), "random": [np.array([1.0])]}
    found = brjax.study(model, truth, x, methods=["ml"], replicates=100, seed=0).estimates["ml"]
    np.testing.assert_allclose(found.mean(), [0.5, 1], atol=0.1)


def test_a_glmms_sample_space_derivative_is_skovgaards_sum_over_outcomes():
    y, outcomes = np.array([0.0, 1, 1, 2, 3, 4, 4, 2]), np.arange(5)
    x = {"design": np.ones((8, 1)), "trials": np.full(8, 4.0)}
    model = GLMM("binomial", [(np.arange(8), None)], approximation="quadrature")
    z, weights = np.polynomial.hermite_e.hermegauss(80)

    def masses(theta):
        chances = expit(theta[0] + theta[1] ** 0.5 * z)
        return stats.binom.pmf(outcomes[:, None], 4, chances) @ weights / weights.sum()

    def scores(theta):
        return np.log([masses(theta + h) / masses(theta - h) for h in 1e-5 * np.eye(2)]) / 2e-5

    fitted = brjax.fit(model, y, x)
    top, away = flat(fitted.params), np.array([0.7, 2.5])
    covariance, information = (scores(at) * masses(top) @ scores(top).T for at in (away, top))
    expected = covariance @ np.linalg.inv(fitted.cov @ information)
    theta = {"beta": away[:1], "random": [away[1:]]}
    found = brjax.derivatives.sample_space(model, theta, y, x, estimate=fitted.params)
    np.testing.assert_allclose(found, expected, rtol=1e-5)
