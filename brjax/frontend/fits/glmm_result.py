"""The result of `brjax.glmm`."""

from functools import cached_property
from typing import ClassVar

from brjax.frontend.fits.glmm_spec import GLMMSpec
from brjax.frontend.fits.group_tests import WithGroupTests
from brjax.frontend.fits.normal_tests import NormalTests
from brjax.frontend.results import residuals
from brjax.frontend.results.predictions import Predictor
from brjax.models import LMM


class GLMMResult(WithGroupTests):
    """A fit by `glmm`."""

    _kind = "glmm"
    _spec_class: ClassVar[type[GLMMSpec]] = GLMMSpec
    _spec: GLMMSpec

    def _mean_from(self, linear: Predictor) -> Predictor:
        return self._spec.mean_from(linear)

    def _fitted_rows(self) -> residuals.FittedRows:
        mean, spec = self.predict().to_numpy(), self._spec
        if self.model.family == "negbin":
            return residuals.negative_binomial(spec.responses, mean, self.auxiliary["dispersion"])
        return spec.fitted_rows(mean)

    @cached_property
    def _normal_tests(self) -> NormalTests | None:
        spec, params = self._spec, dict(self.estimate.params)
        if not spec.response.is_normal or spec.formulas.series is not None:
            return None
        x = self.x if isinstance(self.x, dict) else {"design": self.x}
        random = spec.random.pairs(slice(None) if spec.units is None else spec.units)
        model = LMM(random, self.model.parameterisation, var_weights=x.get("var_weights"))
        params["residual"] = params.pop("dispersion")
        return NormalTests(model, self.y - x.get("offset", 0), x["design"], self._method, params)
