"""The formula layer of a GLMM, with grouped effects or a latent series."""

from typing import Any

import numpy as np

from brjax.core.estimates.estimate import Estimate
from brjax.core.model import AbstractModel
from brjax.frontend.fits import glm_separation
from brjax.frontend.fits.dispersed import POISSON_LIMIT
from brjax.frontend.fits.family_spec import FamilySpec
from brjax.frontend.fits.mixed_spec import MixedSpec
from brjax.models import AR1, GLM, GLMM
from brjax.models.glmm.model import response_of
from brjax.numerics.status import Status


def reading_family(family: str, link: str | None) -> GLM:
    """Return the GLM whose data are like the family's, once the family is known to take effects."""
    response = response_of(family, link)
    return response if isinstance(response, GLM) else GLM("poisson")


class GLMMSpec(MixedSpec, FamilySpec):
    """A family's response and columns, with random terms."""

    def _glm(self) -> GLM:
        return reading_family(self.call["family"], self.call["link"])

    def build(self) -> None:
        super().build()
        family = self.call["family"]
        self.model = response_of(family, self.glm.link)
        if family == "negbin":
            self.auxiliary_names, self.may_vanish = ["dispersion"], POISSON_LIMIT
        is_binary = family == "binomial" and np.max(self.trials) <= 1
        self.has_own_variance = bool(self.auxiliary_names or is_binary)
        self.title = f"GLMM, {family} family, {self.glm.link} link"

    def _model_of(self, units: np.ndarray | slice) -> AbstractModel:
        options: Any = {key: self.call.get(key) for key in ("approximation", "nodes", "draws")}
        if options["approximation"] == "pirls":
            options["approximation"] = "laplace"
        effects = self.random.effects(units, {"design": 0}, self.call["parameterisation"])
        kind = GLMM if self.formulas.series is None else AR1
        return kind.of(self.response, effects, **options)

    def explain(self, failed: Estimate) -> str:
        separation = glm_separation.behind_failure(self)
        if separation is not None:
            return glm_separation.describe(self, separation) + self._soft_penalty
        if failed.status == Status.DIVERGED:
            ends = np.all((self.responses == 0) | (self.responses == self.trials))
            cause = ", as when most groups have all successes or all failures" if ends else ""
            reason = f"A variance is infinite: the fit keeps improving as it grows{cause}."
            return reason + self._soft_penalty
        return super().explain(failed) + self._soft_penalty * int(
            failed.status == Status.COARSE_GRID
        )

    @property
    def _soft_penalty(self) -> str:
        applies = self.glm.link == "logit" and self.formulas.series is None
        remedy = " method='mspl' keeps every coefficient and variance finite, and is fast."
        return remedy * (applies and self.method.name != "mspl")

    def notes(self, estimate: Estimate, llf: float) -> list[str]:
        notes = super().notes(estimate, llf)
        variances = self.random.variances(estimate.params, self.random.designs(None))["design"]
        if self.glm.family == "binomial" and np.median(variances) > 100:
            notes.append(
                "The effects' standard deviation exceeds 10 on the scale of the link. Most groups "
                "then have one outcome only, and the data say little about its size."
                + self._soft_penalty
            )
        return notes
