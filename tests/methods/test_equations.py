"""Each general method's estimate, on each built-in model, solves its defining equation."""

from functools import cache, cached_property

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jacfwd
from jax.flatten_util import ravel_pytree
from scipy import optimize, stats
from scipy.special import expit

import brjax
from brjax.core.keys import replicate_keys
from tests import pairs
from tests.common import ROOT, flat
from tests.plain import Expectations, empirical_penalty
from tests.plain_models import MODELS, PLAIN


class Equations:
    """Each method here gives the step that its equation still asks for at θ."""

    def __init__(self, name):
        self.case, self.plain, self.of_data = pairs.CASES[name], PLAIN[name], MODELS[name]
        self.known = {}
        self.loglik = lambda theta: self.plain.units(theta).sum()
        self.score = jax.jit(jacfwd(self.loglik))
        self.observed = jax.jit(lambda theta: -jacfwd(self.score)(theta))
        self.exact = self.plain.expected and Expectations.function_of(self.plain.expected)
        self.empirical = jax.jit(jacfwd(lambda theta: empirical_penalty(self.plain.units, theta)))
        estimate = self.fit("ml")
        self.maximum, self.unravel = ravel_pytree(estimate.params)
        self.errors, self.shared = flat(estimate.se), len(estimate.cov)

    def fit(self, method):
        model, y, x, init, _ = self.case
        return brjax.fit(model, y, x, init=init, method=method)

    def expected(self, theta):
        if (key := tuple(np.asarray(theta))) not in self.known:
            near = self.plain.expected_near
            self.known[key] = (Expectations.function_of(near(theta)) if near else self.exact)(theta)
        return self.known[key]

    def step(self, theta, adjustment):
        return np.linalg.solve(self.observed(theta), self.score(theta) + adjustment)

    def ml(self, theta):
        return self.step(theta, 0)

    def mean(self, theta):
        return self.step(theta, self.expected(theta).mean())

    def median(self, theta):
        return self.step(theta, self.expected(theta).median())

    def mixed(self, theta):
        chosen = np.isin(np.arange(len(theta)), self.plain.dispersion)
        return self.step(theta, self.expected(theta).median(chosen))

    def jeffreys(self, theta):
        return self.step(theta, self.expected(theta).log_determinant_slope() / 2)

    def reml(self, theta):
        return self.step(theta, -self.expected(theta).log_determinant_slope(2) / 2)

    def irbm(self, theta):
        return self.step(theta, self.empirical(theta))

    def correction(self, theta):
        there = self.expected(self.maximum)
        return self.maximum + there.inverse @ there.mean() - theta

    def erbm(self, theta):
        return self.maximum + self.step(self.maximum, self.empirical(self.maximum)) - theta

    # The first parameter is of interest.

    def along_profile(self, theta, modification):
        j = self.observed(theta)
        tangent = np.append(1, -np.linalg.solve(j[1:, 1:], j[1:, 0]))
        slope = (modification(theta + 1e-5 * tangent) - modification(theta - 1e-5 * tangent)) / 2e-5
        return self.step(theta, np.eye(len(theta))[0] * slope)

    def half_log_determinant(self, theta):
        return np.linalg.slogdet(self.observed(theta)[1:, 1:])[1] / 2

    def cox_reid(self, theta):
        return self.along_profile(theta, lambda at: -self.half_log_determinant(at))

    def modified_profile(self, theta):
        def modification(at):
            volume = np.linalg.slogdet(self.sample_space(at)[1:, 1:])[1]
            return self.half_log_determinant(at) - volume

        return self.along_profile(theta, modification)

    @cached_property
    def sample_space(self):
        """Skovgaard's approximation, or with the standardised residuals held fixed."""
        function, standardised = self.plain.expected, self.plain.standardised
        function = function or self.plain.expected_near(self.maximum)
        if standardised is not None:
            location, scale = standardised(self.maximum)

            def function(theta, estimate):
                moved, stretched = standardised(estimate)
                y = moved + stretched * (self.case.y - location) / scale
                return self.plain.units(theta, y).sum()

        slope = jax.jit(lambda theta: jacfwd(jacfwd(function, 0), 1)(theta, self.maximum))
        # At the maximum it is the observed information.
        scale = np.linalg.solve(slope(self.maximum), self.observed(self.maximum))
        return lambda theta: slope(theta) @ scale

    # These take brjax's draws, and its maxima, which `ml` checks.

    def simulated_mean(self, theta, start):
        model, _, x, *_ = self.case
        ys = self.draws(theta, np.arange(40))
        fits = brjax.fit_many(model, ys, x, init=self.unravel(start))
        return np.nanmean(jax.vmap(lambda params: ravel_pytree(params)[0])(fits.params), 0)

    @cached_property
    def draws(self):
        def draws(theta, numbers):
            model, y, x, init, _ = jax.tree.map(
                lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, self.case
            )
            bound = model.bind(y, x, init, None, len(jax.tree.leaves(y)[0]))
            keys, at = (
                replicate_keys(bound.subkey(1), numbers),
                bound.geometry.position(theta),
            )
            return jax.vmap(lambda key: bound.draw(key, at)[0])(keys)

        return jax.jit(draws)

    def bootstrap(self, theta):
        return (2 * self.maximum - self.simulated_mean(self.maximum, theta) - theta)[: self.shared]

    def ib(self, theta):
        return (self.maximum - self.simulated_mean(theta, theta))[: self.shared]

    indirect = ib

    def ibla(self, theta):
        return self.ml(theta) - (self.simulated_mean(theta, theta) - theta)

    def adjusted_profile(self, theta):
        """The profile score, less its mean over data drawn at the constrained maximum."""

        def profile_score(y):
            def loglik(at):
                return self.of_data(y, self.case.x).units(at).sum()

            def newton(at, _):
                hessian, score = jacfwd(lambda t: (jacfwd(loglik)(t),) * 2, has_aux=True)(at)
                free = (np.arange(len(at)) > 0) & ~((at <= least) & (score < 0))
                values, axes = jnp.linalg.eigh(jnp.where(free * free[:, None], hessian, identity))
                step = axes @ (free * score @ axes / abs(values))
                trials = jnp.maximum(at + jnp.outer(0.2 ** np.arange(5), step), least)
                return trials[jnp.nanargmax(jax.vmap(loglik)(trials))], score[0]

            return jax.lax.scan(newton, theta, length=12)[1][-1]

        identity, limits = np.eye(len(theta)), self.plain.least or {}
        least = np.array([limits.get(index, -np.inf) for index in range(len(theta))])
        scores = jax.jit(jax.vmap(profile_score))(self.draws(theta, np.arange(100)))
        return self.step(theta, -np.eye(len(theta))[0] * scores.mean())


equations_of = cache(Equations)
EVERY = [
    (name, method)
    for name in pairs.CASES
    for method in pairs.METHODS
    if not pairs.refusal(name, method)
]
# The one that is left out takes minutes to compile.
HERE = [p for p in EVERY if hasattr(Equations, p[1]) and p != ("AR1", "modified_profile")]
WITH_EXPECTATIONS = ("mean", "median", "mixed", "jeffreys", "correction")


def test_every_pair_has_its_equation_here_or_a_test_elsewhere():
    others = {"-".join(pair) for pair in EVERY if pair not in HERE}
    assert others == set(pairs.CHECKED_ELSEWHERE)
    every_test = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert all(f"def {name}(" in every_test for name in pairs.CHECKED_ELSEWHERE.values())


@pytest.mark.parametrize(("name", "method"), HERE)
@pytest.mark.filterwarnings("ignore:.*dynamic panel")
def test_an_estimate_solves_its_equation(name, method):
    equations = equations_of(name)
    found = equations.fit(pairs.METHODS[method])

    def distance(theta):
        step = getattr(equations, method)(theta)
        return np.max(abs(step) / equations.errors[: len(step)])

    left, at_maximum = distance(flat(found.params)), distance(np.asarray(equations.maximum))
    if method in ("ib", "ibla", "indirect", "adjusted_profile") and not equations.case.continuous:
        # A step function is solved to within the Monte Carlo error, which is at least 0.1.
        assert left < 0.1
        assert at_maximum > 1.5 * left or method == "adjusted_profile"  # which moves it little
    elif equations.plain.expected_near and method in WITH_EXPECTATIONS:
        assert left < 0.2  # three times the error of the two sets of draws together
        assert at_maximum > 1.5 * left
    else:
        assert left < 1e-5
        has_no_nuisance = len(equations.maximum) == 1 and method in ("cox_reid", "modified_profile")
        assert at_maximum > 1e-5 or method == "ml" or has_no_nuisance


def test_a_series_has_the_sample_space_derivative_of_its_modified_profile():
    equations = equations_of("AR1")
    (model, y, x, *_), errors = equations.case, equations.errors
    away, top = map(equations.unravel, (equations.maximum + errors / 4, equations.maximum))
    found = brjax.derivatives.sample_space(model, away, y, x, estimate=top)
    gap = errors[:, None] * (found - equations.sample_space(flat(away))) * errors
    assert np.max(abs(gap)) < 0.1


def test_adjusted_responses_maximise_the_likelihood_of_those_responses():
    model, y, x, *_ = pairs.CASES["GLM"]
    beta = brjax.fit(model, y, x, method="adjusted_responses").params["beta"]
    np.testing.assert_allclose(
        (y + 0.5 - 5 * expit(x["design"] @ beta)) @ x["design"], 0, atol=1e-7
    )


@pytest.mark.parametrize("method", ["mcem", "mcnr"])
def test_the_chains_reach_the_maximum_of_a_glmm(method):
    model, y, x, *_ = pairs.CASES["GLMM"]
    z, weights = np.polynomial.hermite_e.hermegauss(60)

    def loss(t):
        shares = expit(x["design"] @ t[:2] + abs(t[2]) ** 0.5 * z[:, None])
        return -np.log(weights @ stats.binom.pmf(y, 10, shares)).sum()

    exact = optimize.minimize(loss, [0, 0, 1], method="Nelder-Mead", tol=1e-9).x
    found = brjax.fit(model, y, x, method=pairs.METHODS[method])
    assert np.all(abs(flat(found.params) - exact) < 4 * flat(found.mc_se))


def test_pirls_of_a_series_maximises_laplaces_approximation_at_the_joint_mode():
    model, y, x, *_ = pairs.CASES["AR1"]
    both, lags = np.hstack([x, np.eye(96)]), abs(np.arange(96) - np.arange(96)[:, None])

    def at_joint_mode(psi):
        precision = np.pad(np.linalg.inv(psi[1] * psi[0] ** lags), (2, 0))
        mode = np.append([0, 0], np.log(y + 0.5))
        for _ in range(12):
            means = np.exp(both @ mode)
            curvature = both.T * means @ both + precision
            mode += np.linalg.solve(curvature, (y - means) @ both - precision @ mode)
        volume = np.linalg.slogdet(curvature[2:, 2:])[1] - np.linalg.slogdet(precision[2:, 2:])[1]
        return means.sum() - y @ both @ mode + (mode @ precision @ mode + volume) / 2, mode[:2]

    psi = optimize.minimize(
        lambda t: at_joint_mode(t)[0], [0.4, 0.5], method="Nelder-Mead", tol=1e-9
    ).x
    found = brjax.fit(model, y, x, method="pirls")
    np.testing.assert_allclose(flat(found.params), [*at_joint_mode(psi)[1], *psi], atol=1e-5)
