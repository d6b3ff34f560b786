"""A model bound to data: all that an estimator sees."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from brjax.core.density import Agreement, Density
from brjax.core.expectations import moments, sampling
from brjax.core.expectations.rules import Rule, rule_of
from brjax.core.expectations.table import InterpolatedTable, RuleTable, Table, in_chunks
from brjax.core.geometry.base import Geometry
from brjax.core.keys import as_key
from brjax.core.messages.advice import Refusal, passes
from brjax.core.messages.errors import warn
from brjax.core.spaces.base import FEW_PREDICTORS, Space, Units
from brjax.core.spaces.sums import Observed
from brjax.numerics import trees
from brjax.numerics.chunks import chunk_size
from brjax.numerics.implicit import DENSE_LIMIT
from brjax.numerics.status import Status, code, first_failure, require
from brjax.numerics.types import Key, PyTree, Scalar

_DRAW_ELEMENTS = 2**19
_LEAST_IN_BATCH, _LEAST_ALONE = 12, 500
"""The fewest units for which interpolating the expectations repays."""


class Completion(NamedTuple):
    """A model's random effects as missing data."""

    loglik: Callable[[Array, Array], Array]
    """`(position, effects)`: the log density of the data and the effects together."""
    mode: Callable[[Array], Array]
    """The effects' conditional mode at a position."""
    sampler: Callable[[Array], Callable[[Array, Array], tuple[Array, Array]]]
    """At a position, `(key, effects) -> (effects, acceptance rate)`: a Markov chain's step."""


class RowScores(NamedTuple):
    """For the sandwich of a score that is a sum over independent rows only to first order."""

    scores: Array
    """A row for each row of the data."""
    terms: Array
    """The score's own terms, which all have one sign along a direction of separation."""
    variance: Array
    """Of the score, under the model."""


@dataclass(frozen=True, kw_only=True)
class Likelihood:
    """Of independent units. Subclasses serve models whose rows are dependent."""

    model: Any
    """For the estimators that belong to one kind of model."""
    density: Density
    geometry: Geometry
    y: PyTree
    x: PyTree
    """What `density` takes beside η: for a linear space, not the designs."""
    weights: Array | None
    count: int
    """Of units."""
    find_start: Callable[["Likelihood"], Array]
    given_x: PyTree
    """The caller's `x`, for the caller's own functions."""
    key: Key | None = None
    """For Monte Carlo expectations and methods that simulate. None stands for seed 0."""
    rescues: bool = False
    """Whether a fit goes on after a failure, and looks for its cause. See `core/plan.py`."""
    is_preliminary: bool = False
    """Whether only the estimate is used, as of an initial estimator."""
    searches_for_mass: bool = True
    """Whether a rule that fails its checks is placed again, by a search that is slow to compile."""
    is_in_batch: bool = False
    """Whether many fits share the program, so that its speed matters more than its compiling."""
    weightless_are_finite: bool = False
    """Whether units of weight zero are known to have a finite log-likelihood, as padding has."""

    # What only some models have
    complete: Callable[["Likelihood"], Completion] | None = None
    """Of this likelihood, for a model with random effects that can be sampled."""
    restriction: Callable[[Any], tuple[Array, Array]] | None = None
    """Of a `Point`, for a normal model with a linear mean: log det i_ββ and its gradient."""

    precisions: Callable[[Any, Array], list[Array]] | None = None
    """At a position, for each covariance matrix, what each group tells about its own effect."""
    batches: int = 0
    """How many independent batches of draws give its expectations, if they can be reweighted."""
    most_effort: int = 1
    """The largest multiple of the first number of those draws that may be taken."""
    quick_information: Callable[[Any, Array], Array] | None = None
    """At a position, a matrix that gives good steps, if the information costs too much for that."""

    def replace(self, **changes: Any) -> Self:
        return replace(self, **changes)

    def for_program(self, rescues: bool) -> Self:
        """Return the likelihood for the plan's first program, or for its rescue."""
        return self.replace(rescues=rescues, searches_for_mass=rescues)

    def with_density(self, **changes: Any) -> Self:
        return self.replace(density=replace(self.density, **changes))

    def in_space(self, space: Space) -> Self:
        return self.replace(geometry=self.geometry.in_space(space))

    @property
    def space(self) -> Space:
        return self.geometry.space

    @property
    def size(self) -> int:
        return self.geometry.size

    @property
    def dtype(self) -> np.dtype:
        return self.geometry.dtype

    @property
    def is_users(self) -> bool:
        """Whether a user wrote the log-likelihood, so that nothing is known of its shape."""
        return self.density.agreement is Agreement.CLAIMED and self.density.loglik is not None

    @property
    def is_dense(self) -> bool:
        """Whether its informations are formed as plain matrices, with a row for each parameter."""
        return self.geometry.shared == self.size <= DENSE_LIMIT

    def start(self) -> Array:
        return jax.lax.stop_gradient(self.find_start(self))

    # Derivatives

    def units(self, position: Array) -> Units:
        """The units at a position. A weightless one that is not finite copies another."""
        eta, data = self.space.predictors(position), (self.y, self.x)
        if self.weights is not None and not self.weightless_are_finite:
            finite = self.space.each(
                lambda e, d: self.density.is_finite(e, *d), Units(eta, data, None)
            )
            keep, donor = finite | (self.weights != 0), jnp.argmax(self.weights)
            data = trees.select(keep, data, trees.take(data, donor))
            if self.space.eta_axis is not None:
                eta = jnp.where(keep, eta, eta[:, donor, None])
        return Units(eta, data, self.weights)

    def loglik(self, position: Array) -> Array:
        """With all constants."""
        units = self.units(position)
        return self.space.values(lambda e, d: self.density.log_density(e, *d), units).sum()

    def loglik_if_any(self, position: Array) -> Array:
        """NaN for estimating equations, and for a model that can only be simulated."""
        return (
            jnp.full((), jnp.nan, self.dtype)
            if self.density.loglik is None
            else self.loglik(position)
        )

    def logliks(self, position: Array) -> Array:
        """Each unit's, without its weight."""
        return self.space.each(lambda e, d: self.density.log_density(e, *d), self.units(position))

    def masses(self, position: Array) -> Array | None:
        """Of each unit's density over its support, if that is given."""
        if self.density.support is None:
            return None
        units = in_chunks(self.units(position), 1024)
        return self.space.each(lambda e, d: sampling.mass(self.density, e, *d), units)

    def observed(self, position: Array) -> Observed:
        return Observed(self.density, self.space, self.units(position), position)

    def table(self, units: Units, anchor: Array, order: int, pooled: bool = True) -> Table:
        """K's derivatives up to `order`. If `pooled`, units that are all alike become one."""
        space, closed_form, rule = self.space, self.density.expected_loglik, self.rule
        if closed_form is not None:
            terms = self.density.expected_terms
            units = in_chunks(units, terms) if terms > 1 else units

            def of_unit(eta: Array, truth: Array, datum: PyTree) -> Array:
                _, x = datum
                return closed_form(eta, truth, x)

            if terms > 1 and self.density.sole_predictor is not None and self.has_many_units:
                return InterpolatedTable(space, units, of_unit, self.density, order)
            return Table(space, units, of_unit)
        if rule is None:
            raise ValueError(
                "This method takes expectations under the model. "
                "Give `Model` one of `support`, `quantile`, `simulate` or `expected_loglik`."
            )
        units = self.pooled(units) if pooled else units
        count = trees.length(units.data)
        eta = self.units(anchor).eta if rule.is_random else units.eta
        eta = jnp.broadcast_to(eta, (count, len(eta))) if space.eta_axis is None else eta.T
        keys = jax.random.split(self.subkey(0), count) if rule.is_random else None
        units = units._replace(data=(*units.data, keys, eta))
        return self._table_by(rule, units, order)

    def _table_by(self, rule: Rule, units: Units, order: int) -> Table:
        if not self.interpolates:
            rule = replace(rule, density=replace(rule.density, sole_predictor=None))
        return RuleTable(self.space, units, rule, order, self._expand)

    _expand = staticmethod(moments.expand_by_entries)

    def pooled(self, units: Units) -> Units:
        """For expectations: one unit, if all are alike."""
        if not self._units_are_alike:
            return units
        if (weights := units.weights) is None:
            first = trees.take(units.data, slice(1))
            return Units(units.eta, first, jnp.full(1, self.count, self.dtype))
        one = trees.take(units.data, jnp.argmax(weights)[None])
        return Units(units.eta, one, weights.sum(keepdims=True))

    @cached_property
    def rule(self) -> Rule | None:
        return None if self.density.psi else rule_of(self.density, self.searches_for_mass)

    @property
    def is_monte_carlo(self) -> bool:
        """Whether expectations are means over draws."""
        return self.rule is not None and self.rule.is_random

    @property
    def has_long_sums(self) -> bool:
        """Whether expectations are long sums, each unit's own, and so most of a fit's work."""
        if self.rule is None or not self.rule.is_long or self._units_are_alike:
            return False
        return self.rule.is_searched or self.has_many_units

    @property
    def has_many_units(self) -> bool:
        """Whether the sample is so large that interpolating its expectations is worth compiling."""
        return self.count >= _LEAST_ALONE

    @property
    def interpolates(self) -> bool:
        """Whether the units' expectations are interpolated from a few values of one predictor."""
        repays = self.has_many_units or (self.is_in_batch and self.count >= _LEAST_IN_BATCH)
        return repays and self.has_long_sums and self.density.sole_predictor is not None

    @property
    def defers_search(self) -> bool:
        """Whether a rule that fails its checks here might pass them in the rescue."""
        return self.rule is not None and self.rule.defers_search

    start_distance = 2.5
    """With long sums, plain Newton steps go first, until this many standard errors from the
    maximum. Nearer, an adjustment could decide which root is reached."""

    def with_draws(self, effort: Array | None, batch_weights: Array) -> "Likelihood":
        """Return the likelihood with a multiple of the draws, and a weight for each batch."""
        raise NotImplementedError

    @property
    def is_wide(self) -> bool:
        """Whether each evaluation factorises a large matrix, so that few can be afforded."""
        return self.quick_information is not None

    def with_fewer_draws(self) -> tuple["Likelihood", float]:
        """One that shows the Monte Carlo error at less cost, and its share of the draws."""
        return self, 1.0

    @property
    def _units_are_alike(self) -> bool:
        # A number of draws that the user set is each unit's own.
        has_own_draws = self.is_monte_carlo and self.density.noise_limit is None
        return not (has_own_draws or self.space.eta_axis or jax.tree.leaves(self.x))

    def skovgaard(self, estimate: Array) -> Callable[[Array], Array] | None:
        """θ ↦ the slope of K(θ, θ₀) in θ₀ at the estimate, if the table's K holds only nearby."""
        return None

    def row_scores(self, position: Array) -> RowScores | None:
        """If the rows are not the units, but still have a sandwich."""
        return None

    def findings(self, position: Array) -> dict[str, Array]:
        """Return what an estimate's `diagnostics` tell of the model beside its parameters."""
        return {}

    # Checks

    def data_status(self) -> Array:
        admitted = jax.vmap(self.density.admits)(self.y, self.x)
        if self.weights is None:
            valid = jnp.all(admitted)
        else:
            usable = (self.weights >= 0) & jnp.isfinite(self.weights)
            valid = jnp.all(usable & (admitted | (self.weights == 0))) & jnp.any(self.weights > 0)
        return first_failure(require(valid, Status.INVALID_DATA), self.space.status)

    def estimate_status(self, position: Array) -> Array:
        """Whether the log-likelihood can be trusted at an estimate."""
        return require(True, Status.COARSE_GRID)

    def maximum_status(self, position: Array) -> Array:
        """A failure if the likelihood has no maximum, although a solver stopped here."""
        return code(Status.CONVERGED)

    def is_inside(self, position: Array) -> Array:
        """Whether the position is in the parameter space, as far as the data can tell."""
        units = self.units(position)
        finite = jnp.all(self.space.each(lambda e, d: self.density.is_finite(e, *d), units))
        return finite & self.geometry.contains(position)

    def score_mean_limit(self) -> Array | float | None:
        """The largest χ² of the score's expectation that is rounding or Monte Carlo error.

        None if there is nothing to check: a sum over all responses shows any fault in its mass.
        """
        listed = self.rule is not None and isinstance(self.density.support, tuple)
        if listed or self.density.agreement is not Agreement.CLAIMED:
            return None
        if self.rule is not None and self.rule.is_random:
            # The statistic is χ²ₚ over the number of draws; this is far in its tail.
            weights = jnp.ones(self.count) if self.weights is None else self.weights
            heaviest = weights.sum() if self._units_are_alike else weights.max()
            return heaviest * (3 * self.size + 60) / self.rule.size
        total = self.count if self.weights is None else self.weights.sum()
        return total * (1e-5 if self.dtype == jnp.float64 else 2e-2) ** 2

    def require_independent_units(self) -> None:
        """For sums of products of the units' derivatives."""

    def require_log_likelihood(self, subject: str) -> None:
        if self.density.psi is not None:
            reason = f"{subject} needs a log-likelihood, and estimating equations have none."
            raise Refusal(reason, "irbm")

    def require_expected_information(self, subject: str) -> None:
        """Estimating equations have one only if they give the response's mean."""
        if self.density.psi is not None and self.density.mean is None:
            raise Refusal(
                f"{subject} needs a log-likelihood, and estimating equations have none. If they "
                "are linear in the response, give them its `mean`.",
                "irbm",
            )

    def require_mean_adjustment(self, subject: str) -> None:
        """Equations need only the response's mean for it, and a likelihood its distribution."""
        self.require_expected_information(subject)
        if self.density.psi is None:
            self.require_sampling_distribution(subject)

    def require_sampling_distribution(self, subject: str) -> None:
        """For the bias of an estimator, which a partial likelihood does not determine."""
        self.require_log_likelihood(subject)

    @property
    def independent_units(self) -> int:
        return self.count

    def replication_status(self, subject: str) -> Array:
        """For what rests on the spread of the units' scores, which sum to zero at the estimate."""
        units = self.independent_units
        if units == 1:
            raise Refusal(
                f"{subject} here needs several independent units, and the data are one. The first "
                "axis of `y` must run over the units.",
                "mean",
                "ib",
            )
        if units <= self.size:
            warn(
                f"{subject} here rests on the spread of the scores of independent units, and "
                f"{units} units are too few to show that for {self.size} parameters."
            )
        return require(self.weights is None or (self.weights > 0).sum() > 1, Status.SINGULAR)

    def accepted_methods(self) -> set[str]:
        """Those of `advice.REMEDIES` that this model does not refuse."""
        density, small = self.density, self.geometry.shared <= DENSE_LIMIT
        expects = density.loglik is not None and self.has_expectations
        corrects = expects and passes(self.require_sampling_distribution, "")
        solves = (density.loglik or density.psi) is not None
        empirical = passes(self.require_independent_units) and self.independent_units > 1
        accepts = {
            "mean": corrects or density.mean is not None,
            "median": corrects,
            "jeffreys": expects or density.mean is not None,
            "irbm": solves and empirical and passes(self.geometry.require_dense, ""),
            "ib": self.can_draw,
            "penalised": density.loglik is not None,
        }
        found = {name for name, accepted in accepts.items() if accepted and small}
        return found | {"ml"} if solves else found

    @property
    def has_expectations(self) -> bool:
        given = self.density.expected_loglik is not None or self.rule is not None
        return given and self.density.is_generative

    # Draws

    @property
    def can_draw(self) -> bool:
        return self.density.can_draw and self.density.is_generative

    @property
    def seed(self) -> Array:
        return as_key(self.key)

    def subkey(self, purpose: int) -> Array:
        return jax.random.fold_in(self.seed, purpose)

    def draw(self, key: Array, position: Array) -> tuple[PyTree, Array]:
        """New responses at a position, and a status. `y` may be None."""
        return self.draw_at(key, self.units(position))

    def draw_at(
        self, key: Array, units: Units, draw: Callable[..., PyTree] = sampling.draw_unit
    ) -> tuple[PyTree, Array]:
        """Return new responses at the units' predictors, and a status."""
        noise = sampling.random_inputs(self.density, key, self.count, self.dtype)
        y, normalised = self.space.each(
            lambda e, d: draw(self.density, e, *d), units._replace(data=(*units.data, noise))
        )
        if self.weights is not None:
            normalised |= self.weights == 0
        if self.y is not None:
            y = like_observed(y, self.y)
        return y, require(jnp.all(normalised), Status.BAD_MASS)

    @property
    def is_consistent_for_draws(self) -> bool:
        """Whether estimators from this likelihood are consistent on all that `draw` gives."""
        density = self.density
        # A user's own sampler may differ from a log-likelihood that only approximates it.
        inverted = density.simulate is None and density.quantile is None
        return density.agreement is Agreement.EXACT or inverted

    def softened(self, share: Scalar) -> Self:
        """With a share of the opposite binary response, so that estimates are finite."""
        density, opposite = self.density, self.density.opposite
        assert opposite is not None

        # Unlike a fractional y, this suits any way of writing the log-likelihood.
        def kernel(eta: Array, y: PyTree, x: PyTree) -> Array:
            other = density.objective(eta, opposite(y, x), x)
            return (1 - share) * density.objective(eta, y, x) + share * other

        return self.with_density(kernel=kernel)

    # Batches

    def for_batches(self) -> Self:
        return self.in_space(self.space.for_batches()).replace(is_in_batch=True)

    def chunk(self, copies: int = 1) -> int:
        """How many replicates to fit together, if each holds so many copies of the data."""
        return chunk_size(copies * max(self.count * self.space.width, self.geometry.shared**2))

    @property
    def expectation_copies(self) -> int:
        """The memory of the expectations, in copies of the data."""
        if self.rule is not None and self.rule.is_random and self.y is not None:
            sharing = self.count if self._units_are_alike else 1
            return max(1, self.rule.size * trees.size(self.y) // self.count // 4 // sharing)
        if self.rule is None or self._units_are_alike:
            return self.density.expected_terms
        # Tabulated sums keep few of their points in memory.
        few = self.space.predictor_count <= FEW_PREDICTORS
        return max(1, self.rule.size // 64) if few else self.rule.size

    @property
    def has_cheap_expectations(self) -> bool:
        """Whether a mean-reduced fit costs little enough to serve as a start."""
        return True

    @property
    def may_have_saddles(self) -> bool:
        """Whether a root that the expected information leads to needs the observed for a check.

        A canonical model has only the one information. Models with integrals or dependent rows are
        spared the check, which would take as long to compile as the fit.
        """
        is_plain = passes(self.require_independent_units) and self.has_cheap_expectations
        return is_plain and self.density.psi is None and not self.density.canonical

    def draw_chunk(self) -> int:
        """How many data sets to draw together. They share the tables that invert a density."""
        return max(1, _DRAW_ELEMENTS // self.count)


def dependent_rows() -> Refusal:
    """The refusal of `require_independent_units`."""
    reason = "This method sums over independent units, and this model's rows are dependent."
    return Refusal(reason, "mean", "median", "ib")


def like_observed(drawn: PyTree, observed: PyTree) -> PyTree:
    shapes = [jax.tree.map(jnp.shape, tree) for tree in (drawn, observed)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"The model draws data of shape {shapes[0]}, but `y` has {shapes[1]}.")
    return jax.tree.map(lambda a, b: a.astype(jnp.result_type(a, b)), drawn, observed)
