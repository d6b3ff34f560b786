"""The log-likelihoods of the GLM families, for one observation.

`eta` holds the linear predictor without its offset and then, if there is one, the dispersion.
`x` holds the observation's `offset`, `trials` and `var_weights`, where given.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import inf
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, ndtri

from brjax.core.density import RANGE_SLACK, Agreement, Density, Steering
from brjax.models.glm.links import LIMITED_LINKS, LINKS, PROBABILITY_LINKS
from brjax.numerics import samplers
from brjax.numerics.special import HALF_LOG_2PI, stirling_error
from brjax.numerics.types import Eta

Columns = dict[str, Array]


@dataclass(frozen=True)
class Family(ABC):
    """A distribution of the response, with its link."""

    link_name: str

    links: ClassVar[tuple[str, ...]]
    """The default comes first."""
    columns: ClassVar[tuple[str, ...]] = ("offset",)
    support: ClassVar[str]
    has_dispersion: ClassVar[bool] = False
    concave_links: ClassVar[tuple[str, ...]] = ()
    """Those under which the log-likelihood is concave in the predictor."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)  # so that a model which holds one can be passed to `jit`

    @property
    def link(self) -> Any:
        return LINKS[self.link_name]

    @property
    def predictor_range(self) -> tuple[float, float]:
        """Where the link gives a mean that the family can have."""
        return -inf if self.link_name == "log" or self.support == "real" else 0, inf

    @property
    def can_reach_range(self) -> bool:
        """Whether estimates are sought on the ends of that range too."""
        return False

    def require_any_predictor(self, subject: str) -> None:
        if self.can_reach_range:
            raise ValueError(
                f"Under the {self.link_name} link, {subject} reach probabilities outside 0 to 1. "
                f"`link` must be one of {list(PROBABILITY_LINKS)}."
            )

    @property
    def is_canonical(self) -> bool:
        return self.link_name == self.links[0] and not self.has_dispersion

    def predictor(self, eta: Eta, x: Columns) -> Array:
        return eta[0] + x["offset"] if "offset" in x else eta[0]

    def mean(self, eta: Eta, x: Columns) -> Array:
        return self.link.mean(self.predictor(eta, x))

    @abstractmethod
    def kernel(self, eta: Eta, y: Array, x: Columns) -> Array:
        """The log-likelihood without `constant`."""

    @abstractmethod
    def constant(self, y: Array, x: Columns) -> Array: ...

    @abstractmethod
    def expected_loglik(self, eta: Eta, eta0: Eta, x: Columns) -> Array: ...

    @abstractmethod
    def in_range(self, y: Array, x: Columns) -> Array: ...

    @abstractmethod
    def guess_mean(self, y: Array, x: Columns) -> tuple[Array, Array]:
        """The response on the scale of the mean, and a value near it that the link can take."""

    def guess_dispersion(self, y: Array, predictor: Array, x: Columns) -> Array:
        """Each row's, for a family that has one."""
        raise NotImplementedError

    def loglik(self, eta: Eta, y: Array, x: Columns) -> Array:
        return self.kernel(eta, y, x) + self.constant(y, x)

    def working_residual(self, eta: Eta, y: Array, x: Columns) -> Array:
        observed = self.link.predictor(self.guess_mean(y, x)[1])
        if self.link_name == "logit" and "trials" not in x:
            observed = 2.2 * observed  # the working response, as in the GLM's start
        return observed - self.predictor(eta, x)

    def density(self, columns: Columns) -> Density:
        def in_range(y: Array, x: Columns) -> Array:
            return self.in_range(y, x) & jnp.isfinite(sum(x.values(), y))

        return Density(
            loglik=self.loglik,
            kernel=self.kernel,
            expected_loglik=self.expected_loglik,
            support=self.support,
            in_range=in_range,
            steering=self._steering,
            agreement=Agreement.EXACT,
            canonical=self.is_canonical,
            concave=self.link_name in self.concave_links,
            working_residual=self.working_residual,
            **self.extras(columns),
        )

    def extras(self, columns: Columns) -> dict[str, Any]:
        return {}

    @property
    def _steering(self) -> Steering:
        """The expected information is infinite where μ is 1, and far too small in Cauchy tails."""
        if self.can_reach_range:
            return Steering.OBSERVED
        return Steering.EITHER if self.link_name == "cauchit" else Steering.EXPECTED


class Binomial(Family):
    links = ("logit", "probit", "cloglog", "cauchit", "log", "identity")
    concave_links = ("logit", "probit", "cloglog")
    columns = ("offset", "trials")
    support = "counts"

    @property
    def link(self) -> Any:
        return (PROBABILITY_LINKS | LIMITED_LINKS)[self.link_name]

    @property
    def predictor_range(self) -> tuple[float, float]:
        return {"log": (-inf, 0), "identity": (0, 1)}.get(self.link_name, (-inf, inf))

    @property
    def can_reach_range(self) -> bool:
        return self.link_name in LIMITED_LINKS

    def kernel(self, eta: Eta, y: Array, x: Columns) -> Array:
        log_success, log_failure = self.link.log_tails(self.predictor(eta, x))
        return y * log_success + (x.get("trials", 1) - y) * log_failure

    def constant(self, y: Array, x: Columns) -> Array:
        if "trials" not in x:
            return jnp.where((y < -0.5) | (y > 1.5), -jnp.inf, 0 * y)
        return gammaln(x["trials"] + 1) - gammaln(y + 1) - gammaln(x["trials"] - y + 1)

    def expected_loglik(self, eta: Eta, eta0: Eta, x: Columns) -> Array:
        log_success, log_failure = self.link.log_tails(self.predictor(eta, x))
        success, failure = self.link.tails(self.predictor(eta0, x))
        return x.get("trials", 1) * (success * log_success + failure * log_failure)

    def in_range(self, y: Array, x: Columns) -> Array:
        return (y > -RANGE_SLACK) & (y - x.get("trials", 1) < RANGE_SLACK)

    def guess_mean(self, y: Array, x: Columns) -> tuple[Array, Array]:
        trials = x.get("trials", 1)
        near = (y + 0.5) / (trials + 1)
        return (y / jnp.maximum(trials, 1) if "trials" in x else y), near

    def extras(self, columns: Columns) -> dict[str, Any]:
        def bernoulli(u: Array, eta: Eta, x: Columns) -> Array:
            return (u > self.link.tails(self.predictor(eta, x))[1]).astype(eta[0].dtype)

        def binomial(u: Array, eta: Eta, x: Columns) -> Array:
            tails = self.link.tails(self.predictor(eta, x))
            return samplers.binomial_quantile(u, x["trials"], *tails)

        return {
            "quantile": binomial if "trials" in columns else bernoulli,
            "opposite": lambda y, x: x.get("trials", 1) - y,
        }


class Poisson(Family):
    links: ClassVar[tuple[str, ...]] = ("log", "sqrt", "identity")
    concave_links = ("log",)
    support = "counts"

    def kernel(self, eta: Eta, y: Array, x: Columns) -> Array:
        return y * self.link.log_mean(self.predictor(eta, x)) - self.mean(eta, x)

    def constant(self, y: Array, x: Columns) -> Array:
        return -gammaln(y + 1)

    def expected_loglik(self, eta: Eta, eta0: Eta, x: Columns) -> Array:
        return self.kernel(eta, self.mean(eta0, x), x)

    def in_range(self, y: Array, x: Columns) -> Array:
        return y > -RANGE_SLACK

    def guess_mean(self, y: Array, x: Columns) -> tuple[Array, Array]:
        return y + 0.5, y + 0.5

    def extras(self, columns: Columns) -> dict[str, Any]:
        return {"quantile": lambda u, eta, x: samplers.poisson_quantile(u, self.mean(eta, x))}


class DispersionFamily(Family):
    """ℓ = normaliser(ν) − ν deviance(y, μ)/2 + constant(y), with ν = weight / dispersion."""

    columns = ("offset", "var_weights")
    support = "positive"
    has_dispersion = True

    @abstractmethod
    def deviance(self, y: Array, predictor: Array) -> Array: ...

    def guess_dispersion(self, y: Array, predictor: Array, x: Columns) -> Array:
        return x.get("var_weights", 1) * self.deviance(y, predictor)

    def normaliser(self, precision: Array) -> Array:
        return jnp.log(precision) / 2 - HALF_LOG_2PI

    def mean_deviance(self, precision: Array) -> Array:
        return 1 / precision

    def precision(self, eta: Eta, x: Columns) -> Array:
        return x.get("var_weights", 1) / eta[1]

    def kernel(self, eta: Eta, y: Array, x: Columns) -> Array:
        precision = self.precision(eta, x)
        return self.normaliser(precision) - precision * self.deviance(y, self.predictor(eta, x)) / 2

    def expected_loglik(self, eta: Eta, eta0: Eta, x: Columns) -> Array:
        # E deviance(y, μ) = deviance(μ₀, μ) + E deviance(y, μ₀).
        spread = self.precision(eta, x) * self.mean_deviance(self.precision(eta0, x))
        return self.kernel(eta, self.mean(eta0, x), x) - spread / 2

    def in_range(self, y: Array, x: Columns) -> Array:
        return (y > 0) & (x.get("var_weights", 1) > 0)

    def guess_mean(self, y: Array, x: Columns) -> tuple[Array, Array]:
        return y, y


class Gaussian(DispersionFamily):
    links = ("identity", "log", "inverse")
    concave_links = ("identity",)
    support = "real"

    def deviance(self, y: Array, predictor: Array) -> Array:
        return (y - self.link.mean(predictor)) ** 2

    def constant(self, y: Array, x: Columns) -> Array:
        return jnp.zeros_like(y)

    def in_range(self, y: Array, x: Columns) -> Array:
        return jnp.asarray(x.get("var_weights", 1) > 0)

    def extras(self, columns: Columns) -> dict[str, Any]:
        def quantile(u: Array, eta: Eta, x: Columns) -> Array:
            return self.mean(eta, x) + ndtri(u) / jnp.sqrt(self.precision(eta, x))

        return {"quantile": quantile}


class Gamma(DispersionFamily):
    links = ("inverse", "log", "identity")
    concave_links = ("log",)

    def deviance(self, y: Array, predictor: Array) -> Array:
        return 2 * (y / self.link.mean(predictor) - 1 - jnp.log(y) + self.link.log_mean(predictor))

    def normaliser(self, precision: Array) -> Array:
        return super().normaliser(precision) - stirling_error(precision, 0)

    def mean_deviance(self, precision: Array) -> Array:
        """2 (log ν − digamma ν)."""
        return 1 / precision - 2 * stirling_error(precision, 1)

    def constant(self, y: Array, x: Columns) -> Array:
        return -jnp.log(y)

    def extras(self, columns: Columns) -> dict[str, Any]:
        def draw(u: Array, eta: Eta, x: Columns) -> Array:
            return self.mean(eta, x) * samplers.gamma(u, self.precision(eta, x))

        return {"quick_sampler": samplers.Sampler(samplers.FOR_GAMMA, draw)}


class InverseGaussian(DispersionFamily):
    links = ("inverse_squared", "inverse", "log", "identity")

    def deviance(self, y: Array, predictor: Array) -> Array:
        return (y * jnp.exp(-self.link.log_mean(predictor)) - 1) ** 2 / y

    def constant(self, y: Array, x: Columns) -> Array:
        return -1.5 * jnp.log(y)

    def extras(self, columns: Columns) -> dict[str, Any]:
        def draw(u: Array, eta: Eta, x: Columns) -> Array:
            return samplers.inverse_gaussian(u, self.mean(eta, x), self.precision(eta, x))

        return {"quick_sampler": samplers.Sampler(2, draw)}


FAMILIES: dict[str, type[Family]] = {
    "binomial": Binomial,
    "poisson": Poisson,
    "gaussian": Gaussian,
    "gamma": Gamma,
    "inverse_gaussian": InverseGaussian,
}
QUASI_FAMILIES = {"quasibinomial": "binomial", "quasipoisson": "poisson"}
"""Each has the mean and the variance function of a plain family, and a free dispersion."""
