"""Each general method's estimate, on each built-in model, solves its defining equation."""

from functools import cache, cached_property

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jacfwd
from jax.flatten_util import ravel_pytree

import brjax
from brjax.core.keys import replicate_keys
from tests import pairs
from tests.common import flat
from tests.plain import Expectations, empirical_penalty
from tests.plain_models import PLAIN


class Equations:
    """Each method here gives the step that its equation still asks for at θ."""

    def __init__(self, name):
        self.case, self.plain = pairs.CASES[name], PLAIN[name]
        self.loglik = lambda theta: self.plain.units(theta).sum()
        self.score = jax.jit(jacfwd(self.loglik))
        self.observed = jax.jit(lambda theta: -jacfwd(self.score)(theta))
        self.expected = Expectations.function_of(self.plain.expected)
        self.empirical = jax.jit(jacfwd(lambda theta: empirical_penalty(self.plain.units, theta)))
        estimate = self.fit("ml")
        self.maximum, self.unravel = ravel_pytree(estimate.params)
        self.errors, self.shared = flat(estimate.se), len(estimate.cov)

    def fit(self, method):
        model, y, x, init, _ = self.case
        return brjax.fit(model, y, x, init=init, method=method)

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
        if standardised is not None:
            location, scale = standardised(self.maximum)

            def function(theta, estimate):
                moved, stretched = standardised(estimate)
                y = moved + stretched * (self.case.y - location) / scale
                return self.plain.units(theta, y).sum()

        return jax.jit(lambda theta: jacfwd(jacfwd(function, 0), 1)(theta, self.maximum))

    # These take brjax's draws, and its maxima, which `ml` checks.

    def simulated_mean(self, theta, start):
        model, _, x, *_ = self.case
        ys = self.draws(theta)
        fits = brjax.fit_many(model, ys, x, init=self.unravel(start))
        return np.nanmean(jax.vmap(lambda params: ravel_pytree(params)[0])(fits.params), 0)

    @cached_property
    def draws(self):
        def draws(theta):
            model, y, x, init, _ = jax.tree.map(
                lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, self.case
            )
            bound = model.bind(y, x, init, None, len(jax.tree.leaves(y)[0]))
            keys, at = (
                replicate_keys(bound.subkey(1), jnp.arange(40)),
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


equations_of = cache(Equations)
WITH_EXPECTATIONS = ("mean", "median", "mixed", "jeffreys", "correction", "modified_profile")
CHECKED = [
    (name, method)
    for name in pairs.CASES
    for method in pairs.METHODS
    if hasattr(Equations, method) and not pairs.refusal(name, method)
    if PLAIN[name].expected is not None or method not in WITH_EXPECTATIONS
]


@pytest.mark.parametrize(("name", "method"), CHECKED)
@pytest.mark.filterwarnings("ignore:.*dynamic panel")
@pytest.mark.thorough(unless="GLM-median|GLM-erbm")
def test_an_estimate_solves_its_equation(name, method):
    equations = equations_of(name)
    found = equations.fit(pairs.METHODS[method])

    def distance(theta):
        step = getattr(equations, method)(theta)
        return np.max(abs(step) / equations.errors[: len(step)])

    # On discrete draws the equation is a step function, solved to within the Monte Carlo error.
    stepped = method in ("ib", "ibla", "indirect") and not equations.case.continuous
    tolerance = 0.03 if stepped else 1e-5
    assert distance(flat(found.params)) < tolerance
    if method != "ml":
        assert distance(np.asarray(equations.maximum)) > tolerance
