"""The formula layers of GLMMs: with grouped effects, and with a latent series."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from brjax.core.estimates.estimate import Estimate
from brjax.core.messages.phrases import listing
from brjax.frontend.fits import glm_separation
from brjax.frontend.fits.family_spec import FamilySpec
from brjax.frontend.fits.mixed_spec import MixedSpec
from brjax.frontend.reading.blocks import Blocks, level_index
from brjax.frontend.reading.columns import as_numbers
from brjax.latent.accuracy import CLUSTER_LADDERS
from brjax.models import AR1, GLM, GLMM
from brjax.models.glmm.families import GivenEffects
from brjax.models.glmm.model import has_most_nodes, nodes_of
from brjax.numerics.status import Status

_FINEST_AUTOMATIC_GRID = 512


class GLMMSpec(MixedSpec, FamilySpec):
    """A GLMM with grouped effects."""

    glm_class: ClassVar[type[GLM]] = GivenEffects

    def build(self) -> None:
        super().build()
        call, dispersed = self.call, self.family.has_dispersion
        binary = call["family"] == "binomial" and np.max(self.trials) <= 1
        self.blocks = Blocks(self.formulas, self.rows, dispersed or bool(binary))
        self.title = f"GLMM, {self.glm.family} family, {self.glm.link} link"
        self.auxiliary_names += self.blocks.parameters

    @property
    def _options(self) -> dict[str, Any]:
        options = {key: self.call.get(key) for key in ("link", "approximation", "nodes", "draws")}
        return options | {"approximation": "laplace"} if "pirls" in options.values() else options

    def _model_of(self, units: np.ndarray | slice) -> GLMM | AR1:
        random, scale = self.blocks.random(units), self.call["parameterisation"]
        return GLMM(self.glm.family, random, **self._options, parameterisation=scale)

    def explain(self, failed: Estimate) -> str:
        separation = glm_separation.behind_failure(self)
        if separation is not None:
            return glm_separation.describe(self, separation) + self._soft_penalty
        if failed.status == Status.DIVERGED:
            ends = np.all((self.responses == 0) | (self.responses == self.trials))
            cause = ", as when most groups have all successes or all failures" if ends else ""
            reason = f"A variance is infinite: the fit keeps improving as it grows{cause}."
            return reason + self._soft_penalty
        if failed.status == Status.COARSE_GRID and failed.mc_se is not None:
            return (
                "The Monte Carlo error stays above a tenth of a standard error, as where the "
                "equation is nearly flat; or the integral over the effects is too coarse. Give "
                "`draws` to have the estimate with its error."
            )
        if failed.status == Status.COARSE_GRID:
            return (
                "The integral over the random effects is too coarse for these data, and the "
                f"maximum may be an artefact of it. {self._finer_integral}{self._soft_penalty}"
            )
        if failed.status == Status.SINGULAR:
            return (
                f"The data cannot identify all of {listing(self.auxiliary_names, 12)}. "
                "Remove a random effect, or a grouping that repeats another."
            )
        return failed.message

    @property
    def _finer_integral(self) -> str:
        """Say how to get a better approximation, or else why there is none."""
        effects = sum(block.matrix.shape[1] for block in self.blocks)
        if len({block.label for block in self.blocks}) > 1 or effects > max(CLUSTER_LADDERS):
            return (
                "These effects take Laplace's approximation. One grouping with up to three effects "
                "is integrated accurately, so drop a grouping or make it a fixed effect."
            )
        if self.call["approximation"] or self.call["nodes"]:
            return "Leave out `approximation` and `nodes`, to have the most accurate that there is."
        if self.model.approximation == "laplace":
            return f"The {self.glm.link} link has only Laplace's approximation. Use the log link."
        if not has_most_nodes(self.model):
            return "The data are too large for more nodes. approximation='laplace' needs none."
        return (
            "More nodes keep moving it. That happens where the likelihood is flat, or still rises, "
            "as a variance grows without limit. Remove that random term."
        )

    @property
    def _soft_penalty(self) -> str:
        applies = self.glm.link == "logit" and self.formulas.series is None
        remedy = " method='mspl' keeps every coefficient and variance finite, and is fast."
        return remedy * (applies and self.method.name != "mspl")

    def notes(self, estimate: Estimate, llf: float) -> list[str]:
        notes = self.blocks.boundary_notes(estimate, self.call["parameterisation"])
        variances = self.blocks.variances(estimate.params, None)
        if self.glm.family == "binomial" and np.median(variances) > 100:
            notes.append(
                "The effects' standard deviation exceeds 10 on the scale of the link. Most groups "
                "then have one outcome only, and the data say little about its size."
                + self._soft_penalty
            )
        return notes

    def facts(self) -> dict[str, str]:
        nodes = (
            f", {nodes_of(self.model)} nodes" if self.model.approximation == "quadrature" else ""
        )
        name = self.call["approximation"] or self.model.approximation
        chosen = ", chosen for these data" if self.model.choices() else ""
        approximation = {"Approximation": name + nodes + chosen}
        return super().facts() | approximation | self._facts_of_effects()

    def _facts_of_effects(self) -> dict[str, str]:
        return {"Parameterisation": self.model.parameterisation, "Groups": self.blocks.groups}

    def lower_bounds(self) -> ArrayLike:
        least = 0 if self.family.dispersion_can_vanish else -np.inf
        return np.append([least] * self.family.has_dispersion, self.blocks.lower_bounds)


class SeriesSpec(GLMMSpec):
    """A GLMM with an `ar1(...)` term."""

    def build(self) -> None:
        super().build()
        if self.call["parameterisation"] != "covariance":
            raise ValueError("With ar1(...), bias is reduced on ρ and the variance only.")
        self.auxiliary_names, (time, groups) = ["ar1:rho", "ar1:var"], self.formulas.series
        self.times = as_numbers(time, self.rows.columns[time])
        self.codes, self.levels = np.zeros(len(self.y), int), None
        if groups:
            self.codes, self.levels = level_index(self.rows.frame, groups).factorize(sort=True)

    def _model_of(self, units: np.ndarray | slice) -> AR1:
        if self.units is not None:
            raise ValueError("With ar1(...) a time has one row, so there are no `weights`.")
        labels = None if self.levels is None else np.array(list(map(str, self.levels)))[self.codes]
        try:
            return AR1(self.glm.family, self.times, labels, **self._options)
        except ValueError as error:
            raise ValueError(f"In ar1 over {self.formulas.series.time!r}: {error}") from None

    @property
    def groupings(self) -> list[np.ndarray]:
        raise ValueError("A latent process has no between-within df. Use kind='bootstrap'.")

    def second_try(self, failed: Estimate) -> dict[str, object]:
        finer = 2 * nodes_of(self.model)
        refines = failed.status == Status.COARSE_GRID and self.call["refines_grid"]
        return {"nodes": finer} if refines and finer <= _FINEST_AUTOMATIC_GRID else {}

    def notes(self, estimate: Estimate, llf: float) -> list[str]:
        if estimate.status != Status.BOUNDARY:
            return []
        if np.isnan(rho := estimate.params["rho"]):
            return ["The estimate is on the boundary: 'ar1:var' is zero, so ρ has no meaning."]
        process = "is constant, like a random intercept" if rho > 0 else "only alternates in sign"
        return [f"The estimate is on a boundary, 'ar1:rho' = {rho:.0f}: the process {process}."]

    def _facts_of_effects(self) -> dict[str, str]:
        return {"Series": str(self.codes.max() + 1)}

    def lower_bounds(self) -> ArrayLike:
        return [-np.inf, 0]
