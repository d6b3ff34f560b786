"""A formula fit, made again with some parameters held fixed."""

import numpy as np

from brjax.core.inputs import FitData
from brjax.core.messages.errors import FitError, warn
from brjax.core.messages.phrases import listing
from brjax.frontend.results.covariances import WithCovariance
from brjax.frontend.results.restrictions import Hypothesis
from brjax.inference.restricted import Restricted
from brjax.inference.restrictor import Restrictor
from brjax.methods import ML
from brjax.numerics.status import explain


class WithRefits(WithCovariance):
    """The part of a `Result` behind its profiles, score tests and likelihood ratios."""

    def _restrictor(self, kind: str) -> Restrictor:
        """For a score test or a likelihood ratio, by the method that goes with this fit."""
        self._require_likelihood("profile likelihood")
        self._covariance(None)  # a robust one that does not exist is refused before any fit
        # This may warn, which it must do even if the fit below is already at hand.
        method = self._method.equation_for_test(kind, self.model) or self._plain_likelihood()
        if (restrictor := self._restrictors.get(kind)) is None:
            y, x, weights = self._arrays()
            divisor = self._dispersion if self._spec.adjusts_for_dispersion else 1
            data = FitData(y, x, weights if divisor == 1 else weights / divisor, self._start)
            restrictor = Restrictor(
                self.model, method, data, self._near, self._dispersion / divisor
            )
            self._restrictors[kind] = restrictor
        if not restrictor.full.found:
            raise FitError(f"The likelihood has no maximum. {explain(restrictor.full.status, ())}")
        return restrictor

    def _restricted(
        self, restrictor: Restrictor, tested: Hypothesis, kind: str
    ) -> tuple[Restricted, float]:
        """The fit under a hypothesis, and the score statistic or the likelihood ratio."""
        fit = restrictor.fit(**tested.held())
        if not fit.found:
            raise FitError(
                f"The fit with {listing(tested.labels)} fixed failed. {explain(fit.status, ())}"
            )
        ratio = 2 * (restrictor.full.objective - fit.objective)
        if kind == "lr" and ratio < -1e-6:
            raise FitError("The restricted fit beats the estimate, which is only a local maximum.")
        return fit, float(ratio if kind == "lr" else fit.score_statistic)

    def _plain_likelihood(self) -> ML:
        warn(
            f"method={self._method.name!r} maximises no penalised likelihood for this model, so "
            "this uses the plain likelihood and centres on its maximum. 'jeffreys' has a penalty."
        )
        return ML()

    def _limits(self, restrictor: Restrictor) -> np.ndarray:
        """Where the profiled likelihood has its supremum."""
        return restrictor.full.params
