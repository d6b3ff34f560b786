"""Responses that are one of several categories, coded 0, 1, …"""

from dataclasses import replace
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.density import Agreement, Density, Narrowed, Steering
from brjax.core.likelihood import Likelihood
from brjax.core.method import Method
from brjax.core.options import check_count
from brjax.core.spaces.linear import LinearSpace
from brjax.methods.jeffreys import canonical_objectives
from brjax.models.glm.links import PROBABILITY_LINKS
from brjax.models.regression import Layout, Regression, average, check_response, nearest, split
from brjax.numerics.special import log_between
from brjax.numerics.types import Eta, PyTree

MAX_CATEGORIES = 40


class _Categorical(Regression):
    categories: int = eqx.field(static=True)

    _few_predictors: ClassVar[int] = 2

    def __init__(self, categories: int) -> None:
        check_count("categories", categories, 2)
        if categories > MAX_CATEGORIES:
            raise ValueError(
                f"The response has {categories} categories; the limit is {MAX_CATEGORIES}."
            )
        self.categories = int(categories)

    def _log_probabilities(self, eta: Array) -> Array:
        raise NotImplementedError

    @property
    def _is_canonical(self) -> bool:
        return True

    def objectives(self) -> dict[str, Method]:
        return canonical_objectives() if self._is_canonical else {}

    def _categorical(self) -> Density:
        codes = np.arange(self.categories)

        def loglik(eta: Eta, y: Array, _: object) -> Array:
            return jnp.sum((y == codes) * self._log_probabilities(jnp.asarray(eta)))

        def expected_loglik(eta: Array, eta0: Array, _: object) -> Array:
            return jnp.sum(jnp.exp(self._log_probabilities(eta0)) * self._log_probabilities(eta))

        return Density(
            loglik=loglik,
            expected_loglik=expected_loglik,
            support=tuple(range(self.categories)),
            in_range=lambda y, _: jnp.any(y == codes),
            steering=Steering.EXPECTED,
            agreement=Agreement.EXACT,
            canonical=self._is_canonical,
        )

    def _shares(self, likelihood: Likelihood) -> Array:
        shares = (
            average(likelihood, likelihood.y == np.arange(self.categories)[:, None])
            + 0.5 / likelihood.count
        )
        return shares / shares.sum()


def _log_softmax(scores: Array) -> Array:
    """Relative to the largest score itself, so that a probability near 1 keeps its derivatives."""
    largest = jnp.arange(len(scores)) == jnp.argmax(scores)
    scores -= jnp.sum(largest * scores)
    return scores - jnp.log1p(jnp.sum(~largest * jnp.exp(scores)))


class Multinomial(_Categorical):
    """Baseline-category logits: log P(j)/P(0) = xβⱼ.

    `y` holds codes from 0, and `x` is the design. `"beta"` has a row for each category but the
    first.
    """

    def __init__(self, categories: int) -> None:
        super().__init__(categories)

    def _log_probabilities(self, eta: Array) -> Array:
        return _log_softmax(jnp.pad(eta, (1, 0)))

    def _layout(self, y: PyTree, x: PyTree) -> Layout:
        check_response(y)
        design, others = split(x, ("design",))["design"], self.categories - 1

        def start(likelihood: Likelihood) -> Array:
            shares = self._shares(likelihood)
            return nearest(likelihood, *jnp.log(shares[1:] / shares[0]))

        shapes = {"beta": np.empty((others, design.shape[1]))}
        return Layout(shapes, [design] * others, self._categorical(), start)


class Ordinal(_Categorical):
    """Ordered categories: link P(Y ≤ j) = thresholdⱼ − xβ.

    `y` holds codes from 0, and `x` is a design without an intercept. The parameters are `"beta"`
    and `"thresholds"`.

    Args:
        categories: Their number.
        link: `"logit"`, `"probit"`, `"cloglog"` or `"cauchit"`; or `"adjacent"`, for the model
            log P(j)/P(j + 1) = thresholdⱼ − xβ.
    """

    link: str = eqx.field(static=True)

    def __init__(self, categories: int, link: str = "logit") -> None:
        if link not in (links := [*PROBABILITY_LINKS, "adjacent"]):
            raise ValueError(f"`link` must be one of {links}, not {link!r}.")
        super().__init__(categories)
        self.link = link

    @property
    def _is_canonical(self) -> bool:
        return self.link == "adjacent"

    def _log_probabilities(self, eta: Array) -> Array:
        cuts = eta[1:] - eta[0]
        if self.link == "adjacent":
            return _log_softmax(-(np.tri(self.categories, len(cuts), -1, cuts.dtype) @ cuts))
        lower, upper = PROBABILITY_LINKS[self.link].log_tails(cuts)
        inner = log_between((lower[:-1], upper[:-1]), (lower[1:], upper[1:]))
        return jnp.concatenate([lower[:1], inner, upper[-1:]])

    def _beside(self, eta: Eta, y: Array) -> tuple[Array, ...]:
        """Return xβ, and the thresholds below and above the response."""
        thresholds, codes = jnp.asarray(eta[1:]), np.arange(self.categories - 1)
        below, above = (jnp.sum((codes == code) * thresholds) for code in (y - 1, y))
        # The end categories get a stand-in for their missing threshold, which keeps them finite.
        is_first, is_last = y == 0, y == self.categories - 1
        return eta[0], jnp.where(is_first, above - 1, below), jnp.where(is_last, below + 1, above)

    def _between(self, eta: Eta, y: Array, _: object) -> Array:
        """Return the log-likelihood from the result of `_beside`."""
        lower, upper = (PROBABILITY_LINKS[self.link].log_tails(cut - eta[0]) for cut in eta[1:])
        if self.link == "logit":  # σ(b) − σ(a) = σ(b) σ(−a) (1 − exp(a − b))
            has_lower, has_upper = y > 0, y < self.categories - 1
            gap = (has_lower & has_upper) * jnp.log(-jnp.expm1(eta[1] - eta[2]))
            return has_lower * lower[1] + has_upper * upper[0] + gap
        inner = jnp.where(y == self.categories - 1, lower[1], log_between(lower, upper))
        return jnp.where(y == 0, upper[0], inner)

    def _layout(self, y: PyTree, x: PyTree) -> Layout:
        check_response(y)
        design = split(x, ("design",))["design"]

        def start(likelihood: Likelihood) -> Array:
            shares = self._shares(likelihood)
            if self.link == "adjacent":
                return nearest(likelihood, 0, *jnp.log(shares[:-1] / shares[1:]))
            return nearest(
                likelihood, 0, *PROBABILITY_LINKS[self.link].predictor(jnp.cumsum(shares)[:-1])
            )

        shapes = {"beta": design[0], "thresholds": np.empty(self.categories - 1)}
        density = replace(self._categorical(), concave=self.link != "cauchit")
        if self.link != "adjacent":
            density = replace(
                density, narrowed=Narrowed(self._beside, partial(Ordinal._between, self))
            )
        return Layout(shapes, [design, *[None] * (self.categories - 1)], density, start)

    def _space(self, designs: list[Array], weights: Array | None) -> LinearSpace:
        """The thresholds act as intercepts, so the working ones belong to the centred design."""
        used = True if weights is None else weights[:, None] > 0
        centre = jax.lax.stop_gradient(jnp.mean(designs[0], 0, where=used))
        space = super()._space([designs[0] - centre, *designs[1:]], weights)
        space.check_centred(designs[0])
        count = len(centre)
        assert space.basis is not None
        assert space.inverse_basis is not None
        space.basis = space.basis.at[count:, :count].set(centre @ space.basis[:count, :count])
        space.inverse_basis = space.inverse_basis.at[count:, :count].set(-centre)
        return space


def log_probabilities(model: _Categorical, eta: Array) -> Array:
    """Of each category, with a row for each row of predictors."""
    return jax.vmap(model._log_probabilities)(eta)
