"""The distributions of a GLMM's response, given its effects."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from brjax.models.dispersed import expected_negative_binomial, negative_binomial
from brjax.models.glm.families import FAMILIES, Columns, Family, Poisson
from brjax.models.glm.model import GLM
from brjax.numerics.types import Eta


class NegativeBinomialFamily(Poisson):
    """Counts with the variance μ + dispersion · μ²."""

    links = ("log",)
    has_dispersion = True
    dispersion_can_vanish = True

    def kernel(self, eta: Eta, y: Array, x: Columns) -> Array:
        return negative_binomial(eta, y, x.get("offset"))

    def expected_loglik(self, eta: Eta, eta0: Eta, x: Columns) -> Array:
        def of_row(*both: Array) -> Array:
            return expected_negative_binomial(jnp.stack(both[:2]), jnp.stack(both[2:]), None)

        predictor, truth = self.predictor(eta, x), self.predictor(eta0, x)
        return jnp.vectorize(of_row)(predictor, eta[1], truth, eta0[1])

    def guess_dispersion(self, y: Array, predictor: Array, x: Columns) -> Array:
        return jnp.clip((jnp.log(y + 0.5) - predictor) ** 2 / 2, 1e-6, 4)

    def extras(self, columns: Columns) -> dict[str, Any]:
        """Its tail is too long for the Poisson's quantile."""
        return {}


class GivenEffects(GLM):
    """A GLM without the boundary of its parameters, which the GLMM supplies."""

    _families: ClassVar[dict[str, type[Family]]] = {**FAMILIES, "negbin": NegativeBinomialFamily}

    def __init__(self, family: str, link: str | None = None) -> None:
        super().__init__(family, link)
        self._family.require_any_predictor("random effects")
