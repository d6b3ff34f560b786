"""Mixed models and meta-regression, against dense formulas and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import brjax
from brjax import Status, derivatives
from brjax.methods import IBLA, Bootstrap, Indirect, IterativeBootstrap
from brjax.models import GLM, LMM, GaussianClusters, Meta
from tests.common import approx, flat

GROUPS, ONES = np.repeat(np.arange(8), 3), np.ones((24, 1))


def symmetric(entries, size):
    lower = np.zeros((size, size))
    lower[np.tril_indices(size)] = entries
    return lower + np.tril(lower, -1).T


def dense_covariance(random, entries, residual):
    return residual * np.eye(len(random[0][0])) + sum(
        (groups[:, None] == groups) * (z @ symmetric(own, z.shape[1]) @ z.T)
        for (groups, z), own in zip(random, entries, strict=True)
    )


@pytest.mark.parametrize("layout", ["slope", "nested", "crossed", "same groups"])
def test_likelihood_and_information_match_the_dense_formulas(rng, layout):
    x = np.column_stack([np.ones(60), rng.normal(size=60)])
    a, b = rng.integers(0, 6, 60), rng.integers(0, 14, 60)
    random = {
        "slope": [(np.append(b[1:], 99), x)],
        "nested": [(a, x), (3 * a + b % 3, x[:, :1]), (a // 2, x[:, :1])],
        "crossed": [(a, x[:, :1]), (b, x), (a * b % 4, x)],
        "same groups": [(a, x[:, :1]), (a, x[:, 1:])],
    }[layout]
    entries = [np.array([1.5, -0.4, 0.7] if z.shape[1] == 2 else [0.8]) for _, z in random]
    theta = {"beta": np.array([1.0, 2.0]), "random": entries, "residual": 0.5}
    y = rng.normal(size=60)
    model, v = LMM(random), dense_covariance(random, entries, 0.5)
    likelihood = model.bind(jnp.asarray(y), jnp.asarray(x), theta, None, 60)
    exact = stats.multivariate_normal(x @ theta["beta"], v).logpdf(y)
    assert jax.jit(likelihood.loglik)(likelihood.start()) == approx(exact, rel=1e-10)

    ends = np.cumsum([len(own) for own in entries])
    axes = [np.split(axis, ends) for axis in np.eye(ends[-1] + 1)]
    slopes = np.array([np.linalg.solve(v, dense_covariance(random, a[:-1], a[-1])) for a in axes])
    expected = linalg.block_diag(
        x.T @ np.linalg.solve(v, x), np.einsum("rab,sba->rs", slopes, slopes) / 2
    )
    np.testing.assert_allclose(
        derivatives.expected_information(model, theta, y, x), expected, atol=1e-8
    )

    keys = jax.random.split(jax.random.key(0), 20_000)
    draws = jax.jit(jax.vmap(lambda key: likelihood.draw(key, likelihood.start())[0]))(keys)
    white = np.linalg.solve(np.linalg.cholesky(v), (draws - x @ theta["beta"]).T)
    np.testing.assert_allclose(white @ white.T / 20_000, np.eye(60), atol=0.04)


@pytest.mark.parametrize("method", ["reml", "mean"])
def test_a_balanced_batch_gives_anova_estimates_with_the_boundary_marked(rng, method):
    ys = rng.normal(size=(300, 8, 3)) + 0.4 * rng.normal(size=(300, 8, 1))
    ys[0, 0, 0] = np.nan
    fits = brjax.fit_many(LMM([(GROUPS, None)]), ys.reshape(300, 24), ONES, method=method)
    within = ys[1:].var(2, ddof=1).mean(1)
    between = ys[1:].mean(2).var(1, ddof=1) - within / 3
    assert fits.status[0] == Status.INVALID_DATA
    assert fits.converged[1:].all()
    np.testing.assert_array_equal(fits.status[1:] == Status.BOUNDARY, between < 0)
    np.testing.assert_allclose(fits.params["random"][0][1:, 0], np.maximum(between, 0), rtol=1e-5)
    pooled = np.where(between > 0, within, ys[1:].var((1, 2), ddof=1))
    np.testing.assert_allclose(fits.params["residual"][1:], pooled, rtol=1e-7)


@pytest.mark.parametrize("size", [2, 3])
def test_singular_estimates_are_the_constrained_maximum(rng, size):
    groups = rng.integers(0, 9, 50)
    x = np.column_stack([np.ones(50), rng.normal(size=(50, size - 1))])
    ys = rng.normal(size=(200, 50)) + 0.5 * rng.normal(size=(200, 9))[:, groups]
    fits, lower = brjax.fit_many(LMM([(groups, x)]), ys, x), np.tril_indices(size)
    assert fits.converged.all()

    def loss(values, y):
        factor = np.tril(symmetric(values[size:-1], size))
        v = dense_covariance([(groups, x)], [(factor @ factor.T)[lower]], values[-1] ** 2)
        residual = y - x @ values[:size]
        return (np.linalg.slogdet(v)[1] + residual @ np.linalg.solve(v, residual)) / 2

    for index in np.flatnonzero(fits.status == Status.BOUNDARY)[[0, 1, 2]]:
        start = np.concatenate([np.zeros(size), 0.5 * np.eye(size)[lower], [1]])
        factor = np.tril(symmetric(optimize.minimize(loss, start, (ys[index],)).x[size:-1], size))
        np.testing.assert_allclose(
            fits.params["random"][0][index], (factor @ factor.T)[lower], atol=2e-4
        )


@pytest.mark.parametrize("method", ["reml", "mean", "median", "jeffreys", "correction"])
def test_a_users_covariance_function_gets_the_built_in_answer(rng, method):
    """Written in the Cholesky factor, it checks the change of scale against plain autodiff."""

    def covariance(psi, x):
        z = x["design"] @ jnp.array([[psi[0], 0], [psi[1], psi[2]]])
        return z @ z.T + psi[3] * jnp.eye(5)

    design = np.stack([np.ones((14, 5)), rng.normal(size=(14, 5))], -1)
    observed = rng.random((14, 5)) < 0.85
    y = np.sum(design * rng.normal(size=(14, 1, 2)), -1) + 0.4 * rng.normal(size=(14, 5))
    init = {"beta": np.zeros(2), "psi": np.array([1, 0, 1, 0.2])}
    x = {"design": design, "observed": observed}
    own = brjax.fit(GaussianClusters(covariance), y, x, init=init, method=method)
    model = LMM([(np.nonzero(observed)[0], design[observed])], "cholesky")
    built_in = brjax.fit(model, y[observed], design[observed], method=method)
    a, b, c, residual = own.params["psi"]
    assert built_in.status == Status.CONVERGED
    np.testing.assert_allclose(
        flat(built_in.params),
        [*own.params["beta"], a * a, a * b, b * b + c * c, residual],
        rtol=1e-6,
    )


def test_without_a_root_on_its_scale_the_boundary_estimate_is_returned_and_marked(rng):
    x = np.column_stack([np.ones(24), np.tile([-1, 0, 1], 8)])
    ys = rng.normal(size=(20, 24))
    curved = brjax.fit_many(LMM([(GROUPS, x)], "correlation"), ys, x, method="mean")
    plain = brjax.fit_many(LMM([(GROUPS, x)]), ys, x, method="reml")
    marked = curved.diagnostics["on_covariance_scale"]
    assert curved.converged.all()
    assert marked.any()
    assert (curved.status[marked] == Status.BOUNDARY).all()
    np.testing.assert_allclose(
        curved.params["random"][0][marked], plain.params["random"][0][marked], atol=1e-6
    )


def test_derivatives_in_the_data_hold_inside_and_on_the_boundary(rng):
    noise = rng.normal(size=(8, 3))
    model, centred = LMM([(GROUPS, None)]), (noise - noise.mean(1, keepdims=True)).ravel()
    gradient = jax.jit(
        jax.grad(lambda y: brjax.fit(model, y, ONES, method="reml").params["residual"])
    )
    np.testing.assert_allclose(gradient(centred + GROUPS), 2 * centred / 16, atol=1e-8)
    np.testing.assert_allclose(gradient(centred), 2 * centred / 23, atol=1e-8)


@pytest.mark.parametrize("kind", [Bootstrap, IterativeBootstrap, Indirect, IBLA])
def test_simulation_corrects_ml_towards_reml(rng, kind):
    y, model = rng.normal(size=24) + GROUPS, LMM([(GROUPS, None)])
    between = y.reshape(8, 3).mean(1).var(ddof=1) - y.reshape(8, 3).var(1, ddof=1).mean() / 3
    estimate = brjax.fit(model, y, ONES, method=kind(3000))
    # One step of the bootstrap leaves a sixty-fourth of the bias's eighth behind.
    slack = 3.5 * estimate.mc_se["random"][0][0] + between / 64
    assert estimate.params["random"][0][0] == approx(between, abs=slack)
    assert slack < between / 16


def test_simulation_stops_on_the_boundary_and_follows_the_scale(rng):
    x, method = {"design": ONES, "variances": np.full(24, 1e-4)}, IterativeBootstrap(4000)
    assert brjax.fit(Meta(), 1e-3 * rng.normal(size=24), x, method=method).status == Status.BOUNDARY
    y = GROUPS + 1e-3 * rng.normal(size=24)
    estimate = brjax.fit(LMM([(GROUPS, None)], "cholesky"), y, ONES, method=method)
    unbiased = (np.arange(8).var() * 8) / stats.chi(7).mean() ** 2
    assert estimate.params["random"][0][0] == approx(
        unbiased, abs=3.5 * estimate.mc_se["random"][0][0]
    )


@pytest.mark.parametrize(
    ("method", "powers"), [("ml", (0, 0)), ("mean", (1 / 2, 0)), ("median", (1 / 2, 1 / 6))]
)
def test_meta_estimates_maximise_kyriakous_penalised_likelihoods(rng, method, powers):
    x, v = np.column_stack([np.ones(12), rng.normal(size=12)]), rng.uniform(0.1, 0.4, 12)
    ys = rng.normal(size=(40, 12)) * np.sqrt(v + 0.05)
    fits = brjax.fit_many(Meta(), ys, {"design": x, "variances": v}, method=method)

    def loss(tau2, y):
        w = 1 / (v + tau2)
        squares = np.linalg.lstsq(x * w[:, None] ** 0.5, y * w**0.5)[1][0]
        penalties = np.linalg.slogdet(x.T @ (x * w[:, None]))[1], np.log(w @ w)
        return (squares - np.log(w).sum()) / 2 + np.dot(powers, penalties)

    best = np.array([optimize.fminbound(loss, 0, 5, (y,), xtol=1e-10) for y in ys])
    np.testing.assert_allclose(fits.params["tau2"], best, atol=1e-6)
    np.testing.assert_array_equal(fits.status == Status.BOUNDARY, best < 1e-8)
    np.testing.assert_array_equal(fits.params["tau2"] == 0, best < 1e-8)


def test_reml_of_a_linear_model_is_the_unbiased_variance(rng):
    y = rng.normal(size=24)
    assert brjax.fit(GLM("gaussian"), y, ONES, method="reml").params["dispersion"] == approx(
        y.var(ddof=1)
    )


def test_memory_is_linear_in_nested_clusters_and_the_fit_lowers_for_cuda():
    def traced(clusters):
        rows = np.arange(6 * clusters)
        model = LMM([(rows // 6, None), (rows // 2, None)])
        shapes = (rows * 1.0, np.ones((len(rows), 1)))
        return jax.jit(lambda model, y, x: brjax.fit(model, y, x, method="reml")).trace(
            model, *shapes
        )

    assert traced(5000).lower().compile().memory_analysis().temp_size_in_bytes < 30_000 * 8 * 100
    assert "callback" not in traced(5).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LMM([(np.zeros(5), None)]), "only one level"),
        (
            lambda: LMM([(np.arange(18_000) % 6001, None), (np.arange(18_000) // 3, None)]),
            "The limits are",
        ),
        (
            lambda: brjax.fit(LMM([(GROUPS, None)]), GROUPS, ONES, method="irbm"),
            "independent units",
        ),
        (lambda: brjax.fit(LMM([(GROUPS, None)]), GROUPS, ONES, weights=GROUPS), "no `weights`"),
        (lambda: brjax.fit(GLM("poisson"), GROUPS, ONES, method="reml"), "Gaussian"),
        (lambda: brjax.fit(GLM("poisson"), GROUPS, ONES, method="dl"), "meta-regression"),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
