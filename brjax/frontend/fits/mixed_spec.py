"""The formula layer of random terms, which is the same for every response."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from brjax.core.estimates.estimate import Estimate
from brjax.core.messages.phrases import listing
from brjax.core.model import AbstractModel
from brjax.frontend.reading.blocks import Blocks
from brjax.frontend.reading.design import Design
from brjax.frontend.reading.mixed_formula import MixedFormulas
from brjax.frontend.reading.process import LatentProcess
from brjax.frontend.results.predictions import RANDOM_DESIGNS
from brjax.frontend.spec import Spec
from brjax.latent.mixed import Mixed
from brjax.numerics.status import Status


class MixedSpec(Spec):
    """It comes before a response's own `Spec` among the bases, and adds the random terms."""

    takes_weights: ClassVar[bool] = False
    most_repeats: ClassVar[int] = 2**22
    covariances: ClassVar[tuple[str, ...]] = ("model",)
    random: Any
    """`Blocks` or a `LatentProcess`."""

    @classmethod
    def parse(cls, call: dict[str, Any], columns: list[str]) -> MixedFormulas:
        texts = call.get("formulas", {"formula": call["formula"]})
        return MixedFormulas(texts, columns, list(call["columns"].values()))

    def arrange(self) -> None:
        if (series := self.formulas.series) is None:
            self.random = Blocks(self.formulas, self.rows, self.has_own_variance, self.prefix_of)
        else:
            self.random = LatentProcess(series, self.rows, self.prefix_of(series.key))
        self._own_names = self.auxiliary_names
        self.auxiliary_names = self._among_own(self._own_names, self.random.parameters)
        super().arrange()
        self.model = self._model_of(slice(None) if self.units is None else self.units)

    def _among_own(self, of_response: list[Any], of_effects: list[Any]) -> list[Any]:
        """Put the two kinds of auxiliary parameter in the order of their keys."""
        split = len(of_response) - self.parameters_after_effects
        return self.random.among(of_response[:split], of_effects, of_response[split:])

    def _model_of(self, units: np.ndarray | slice) -> AbstractModel:
        places = {key: self.predictor_of(key) for key in self.random.keys}
        effects = self.random.effects(units, places, self.call["parameterisation"])
        return Mixed(
            self.response, effects, *map(self.call.get, ("approximation", "nodes", "draws"))
        )

    def check(self) -> None:
        count = self.rows.frequencies.sum()
        if count < (needed := len(self.design.names) + len(self.auxiliary_names)):
            raise ValueError(f"{count:g} rows cannot identify the model's {needed} parameters.")
        self.random.check_identified(self.designs)

    def with_designs(
        self, inputs: dict[str, Any], matrix: Callable[[Design], np.ndarray]
    ) -> dict[str, Any]:
        inputs = super().with_designs(inputs, matrix)
        if RANDOM_DESIGNS not in inputs:
            return inputs
        return inputs | {RANDOM_DESIGNS: self.random.with_matrices(matrix)}

    def lower_bounds(self) -> ArrayLike:
        vanishing = [0 if name in self.may_vanish else -np.inf for name in self._own_names]
        return self._among_own(vanishing, list(self.random.lower_bounds))

    def notes(self, estimate: Estimate, llf: float) -> list[str]:
        if estimate.status != Status.BOUNDARY:
            return []
        vanished = [text for name, text in self.may_vanish.items() if estimate.params[name] == 0]
        findings = [*vanished, *self.random.findings(estimate)]
        substituted = estimate.diagnostics.get("on_covariance_scale", False)
        where = "; ".join(findings) or "a covariance matrix is singular"
        notes = [f"The estimate is on the boundary: {where}."] * bool(findings or not substituted)
        if substituted:
            notes.append(
                f"No root was found on the {self.call['parameterisation']} scale, so this is the "
                "estimate of parameterisation='covariance'."
            )
        return notes

    def facts(self) -> dict[str, str]:
        effects = self.random.facts(self.call["parameterisation"])
        return super().facts() | self._approximation_facts() | effects

    def _approximation_facts(self) -> dict[str, str]:
        integral = self.model.integral
        nodes = f", {integral.nodes} nodes" if integral.name == "quadrature" else ""
        chosen = ", chosen for these data" if integral.ladder else ""
        return {"Approximation": (self.call["approximation"] or integral.name) + nodes + chosen}

    def explain(self, failed: Estimate) -> str:
        if failed.status == Status.COARSE_GRID:
            return (
                "The integral over the random effects is too coarse for these data, and the "
                f"maximum may be an artefact of it. {self._finer_integral}"
            )
        if failed.status == Status.STALLED and failed.mc_se is not None:
            return (
                "The adjusted equation has no root here, or is so flat that Monte Carlo error "
                "hides its root. The data then say little about a variance or a correlation. Use "
                "method='ml' or 'bootstrap', or give `draws` to have any root with its error."
            )
        reason = super().explain(failed)
        if failed.status == Status.SINGULAR and reason.startswith(failed.message):
            return (
                f"The data cannot identify all of {listing(self.auxiliary_names, 12)}. "
                "Remove a random effect, or a grouping that repeats another."
            )
        return reason

    @property
    def _finer_integral(self) -> str:
        """Say how to get a better approximation, or else why there is none."""
        integral, effects = self.model.integral, self.model.effects
        if effects.ladder is None:
            return "Quadrature takes up to three effects for each level, so drop some of them."
        if self.call["approximation"] or self.call["nodes"]:
            return "Leave out `approximation` and `nodes`, to have the most accurate that there is."
        if link := self.response.bounded_link:
            return f"The {link} link has only Laplace's approximation. Use the log link."
        if integral.nodes < integral.ladder.many:
            return "The data are too large for more nodes. approximation='laplace' needs none."
        reason = (
            "More nodes keep moving it. That happens where the likelihood is flat, or still rises, "
            "as a variance grows without limit. Remove that random term."
        )
        if self.formulas.series is None and effects.structure.linked:
            reason += " Only the largest grouping takes quadrature, so another may be the cause."
        return reason
