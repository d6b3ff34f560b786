"""The generalised estimating equations of Liang and Zeger (1986), in the array layer."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from brjax.core.density import EQUATION_COVARIANCES, Agreement, Density, Steering
from brjax.core.geometry.base import Geometry
from brjax.core.likelihood import Likelihood
from brjax.core.messages.phrases import check_choice
from brjax.core.method import Method
from brjax.core.model import BuiltInModel, start_from, working_precision
from brjax.core.spaces import padding
from brjax.core.spaces.base import SharedDesign, Units
from brjax.latent.terms import padded_levels
from brjax.models.gee.working import WORKING, Independence
from brjax.models.glm.families import QUASI_FAMILIES, Columns, Family
from brjax.models.glm.model import GLM, family_of
from brjax.models.regression import space_of
from brjax.models.visits import Visits
from brjax.numerics import trees
from brjax.numerics.implicit import frozen
from brjax.numerics.status import Status, first_failure, require
from brjax.numerics.types import PyTree

MAX_COEFFICIENTS = 200


class GEE(BuiltInModel):
    """Generalised estimating equations, Σ DᵀV⁻¹(y − μ) = 0 over independent clusters.

    D is the slope of a cluster's means μ in the coefficients. V is its working covariance, made of
    the family's variances, a dispersion φ and a working correlation. The last two are moment
    estimates at the coefficients themselves, and are in the estimate's `diagnostics`.

    `y` and `x` are as in `GLM`, with the rows in any order, and the parameters are `{"beta": ...}`.
    The methods are `"ml"`, `"mean"`, `"correction"`, `"jeffreys"`, `"irbm"` and `"erbm"`. The model
    gives no distribution, so a `study` of it needs a `generator`. A working correlation that is
    not positive definite at the estimate gives the status `OUT_OF_RANGE`.

    Args:
        family: As in `brjax.glm`, like `link`. φ is 1 only for a binary `"binomial"` response.
        groups: Each row's cluster, as a concrete array.
        time: Each row's time, likewise. Only the order of the times matters.
        correlation: `"independence"`, `"exchangeable"`, `"ar1"` or `"unstructured"`. The last two
            need `time`.
        covariance: As in `EstimatingEquations`, whose units are here the clusters.
    """

    family: str = eqx.field(static=True)
    link: str = eqx.field(static=True)
    correlation: str = eqx.field(static=True)
    covariance: str = eqx.field(static=True)
    _visits: Visits | None
    _working: Independence

    def __init__(
        self,
        family: str,
        groups: ArrayLike,
        time: ArrayLike | None = None,
        *,
        correlation: str = "independence",
        link: str | None = None,
        covariance: str = "hc3",
    ) -> None:
        check_choice("correlation", correlation, tuple(WORKING))
        check_choice("covariance", covariance, EQUATION_COVARIANCES)
        self.family, self.link = family, glm_of(family, link).link
        self.correlation, self.covariance = correlation, covariance
        self._visits = visits = Visits.for_correlation(correlation, groups, time)
        self._working = WORKING[correlation].of(visits, len(visits.groups), visits.group_count)

    def _for_rows(self, rows: np.ndarray) -> None:
        return None

    def is_rescued(self, method: Method) -> bool:
        """Return False. Steps stall only beside a working correlation that is all but singular."""
        return False

    def padded(
        self, method: Method, y: PyTree, x: PyTree, weights: np.ndarray | None
    ) -> tuple[PyTree, ...]:
        assert self._visits is not None
        rows = padding.padded_rows(len(y))
        clusters = padded_levels(self._visits.group_count, rows)
        working = self._working.of(self._visits, rows, clusters)
        model = trees.with_fields(self, _visits=None, _working=working)
        return model, *jax.tree.map(lambda a: padding.with_copies(a, rows), (y, x)), weights

    def _bind(
        self, y: PyTree, x: PyTree, init: PyTree, weights: Array | None, count: int
    ) -> "GEELikelihood":
        if weights is not None:
            raise ValueError("The rows of a GEE are dependent, so it takes no `weights`.")
        if count != len(self._working.codes):
            raise ValueError(
                f"The data have {count} rows, but `groups` has {len(self._working.codes)}."
            )
        dtype, glm = working_precision(y, x, init), glm_of(self.family, self.link)
        working = jax.tree.map(jnp.asarray, trees.cast(self._working, dtype))
        y, typed_x = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), (y, x))
        response = glm.bind(y, typed_x, None, working.present, count)
        template, linear = {"beta": response.geometry.template["beta"]}, space_of(response)
        if (size := len(template["beta"])) > MAX_COEFFICIENTS:
            raise ValueError(f"A GEE takes at most {MAX_COEFFICIENTS} coefficients, not {size:,}.")
        bases = linear.basis[:size, :size], linear.inverse_basis[:size, :size]
        space = SharedDesign(linear.whitened_designs()[0], *bases, linear.status)
        equations = _Equations(family_of(glm), response.x, working)
        return GEELikelihood(
            find_start=start_from(init, template, lambda own: own.response.start()[:size]),
            model=self,
            density=Density(
                psi=equations.psi,
                mean=lambda eta, _: equations.means(eta),
                by_set=working.by_cluster,
                covariance=self.covariance,
                steering=Steering.EXPECTED,
                agreement=Agreement.EXACT,
            ),
            geometry=Geometry(space, template, size),
            y=y,
            x=None,
            weights=None,
            count=count,
            given_x=x,
            response=response,
            equations=equations,
        )


def glm_of(family: str, link: str | None) -> GLM:
    """Return the model that has this family's means and variances."""
    return GLM(QUASI_FAMILIES.get(family, family) if isinstance(family, str) else family, link)


class _Equations(NamedTuple):
    """The rows' terms of ψ, as functions of their linear predictors."""

    family: Family
    columns: Columns
    working: Independence

    def means(self, eta: Array) -> Array:
        return self.family.mean((eta,), self.columns) * self.columns.get("trials", 1)

    def standardised(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """Return Pearson's residuals, and the means' slopes over the standard deviations.

        With a dispersion of 1, the second is the root of a row's information in the GLM, and the
        product of the two is its score.
        """
        family, ones = self.family, jnp.ones_like(eta)

        def slope(function: Any, at: Array) -> Array:
            return jax.jvp(function, (at,), (ones,))[1]

        def expected_score(truth: Array) -> Array:
            return slope(
                lambda at: family.expected_loglik((at, ones), (truth, ones), self.columns), eta
            )

        scores = slope(lambda at: family.kernel((at, ones), y, self.columns), eta)
        roots = jnp.sqrt(slope(expected_score, eta))
        return scores / roots * self.working.present, roots * self.working.present

    def psi(self, eta: Array, y: Array, nuisance: PyTree) -> Array:
        (residuals, slopes), (factors, dispersion) = self.standardised(eta, y), nuisance
        return slopes * self.working.solve(factors, residuals) / dispersion


@dataclass(frozen=True, kw_only=True)
class GEELikelihood(Likelihood):
    """All the rows are one unit, whose ψ has an entry for each cluster.

    The correlation and the dispersion are found at each position and then join the unit's data, so
    they are held fixed where a method differentiates ψ.
    """

    response: Likelihood
    """The GLM, bound to the same data."""
    equations: _Equations

    def replace(self, **changes: Any) -> Self:
        if "y" in changes:
            changes["response"] = self.response.replace(y=changes["y"])
        return replace(self, **changes)

    def findings(self, position: Array) -> dict[str, Array]:
        working = self.equations.working
        residuals, _ = self.equations.standardised(self.space.predictors(position), self.y)
        dispersion = jnp.sum(residuals**2) / (working.present.sum() - self.size)
        if self.model.family == "binomial":
            is_binary = jnp.all(self.equations.columns.get("trials", 1) == 1)
            dispersion = jnp.where(is_binary, 1, dispersion)
        correlation = working.estimate(residuals / jnp.sqrt(dispersion), self.size)
        return {"correlation": correlation, "dispersion": dispersion}

    def units(self, position: Array) -> Units:
        working, nuisance = self.equations.working, self.findings(position)
        # Far from the root the moments may give no correlation. Independence then leads on.
        alpha = jnp.where(working.is_definite(nuisance["correlation"]), nuisance["correlation"], 0)
        data = self.y, (working.factorise(alpha), nuisance["dispersion"])
        return Units(self.space.predictors(position), trees.take(data, None), None)

    @property
    def independent_units(self) -> int:
        return self.equations.working.clusters

    def data_status(self) -> Array:
        has_trials = jnp.all(self.equations.columns.get("trials", 1) > 0)
        return first_failure(self.response.data_status(), require(has_trials, Status.INVALID_DATA))

    def estimate_status(self, position: Array) -> Array:
        alpha = self.findings(frozen(position))["correlation"]
        return require(self.equations.working.is_definite(alpha), Status.OUT_OF_RANGE)
