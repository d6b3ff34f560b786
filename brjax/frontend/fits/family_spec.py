"""What the formula layers of the models with a GLM's family share."""

from collections.abc import Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from brjax.core.messages.phrases import listing
from brjax.frontend.reading import response
from brjax.frontend.reading.columns import Labels
from brjax.frontend.reading.design import Design
from brjax.frontend.reading.formula import Formula
from brjax.frontend.results import residuals
from brjax.frontend.results.predictions import Predictor
from brjax.frontend.results.sandwich import decisive_clusters
from brjax.frontend.spec import Spec
from brjax.models import GLM
from brjax.models.glm.families import Binomial, Family
from brjax.models.glm.model import family_of
from brjax.numerics.types import AnyArray

_OTHER_CODINGS = ". Give `trials` for counts of successes, or `success` for another coding"


def check_extras(model: GLM, given: dict[str, Any], success: Hashable) -> dict[str, Any]:
    """The columns beside the formula that were given, if the family takes them."""
    extras = {key: value for key, value in given.items() if value is not None}
    for key in extras.keys() - {"weights", *family_of(model).columns}:
        raise ValueError(f"`{key}` does not apply to the {model.family} family.")
    if success is not None and (model.family != "binomial" or "trials" in extras):
        raise ValueError(
            "`success` is for a binary response: the binomial family without `trials`."
        )
    return extras


def _mean(family: Family, linear: AnyArray) -> Array:
    lower, upper = family.predictor_range
    mean = jnp.where((linear < lower) | (linear > upper), jnp.nan, family.link.mean(linear))
    limits = jnp.where(linear > 0, 1 if isinstance(family, Binomial) else jnp.inf, 0)
    return jnp.where(jnp.isinf(linear), limits, mean)


class FamilySpec(Spec):
    """Reads the response, the design and a family's own columns, such as the trials."""

    is_quasi = False
    """Whether only the family's mean and variance are assumed, so that counts need not be whole."""

    def _glm(self) -> GLM:
        return GLM(self.call["family"], self.call["link"])

    def build(self) -> None:
        call, formula, rows = self.call, self.formulas.first, self.rows
        self.model = self.glm = self._glm()
        self.family, self.success = family_of(self.glm), None
        self.auxiliary_names = ["dispersion"] if self.family.has_dispersion else []
        extras = {key: values for key, values in rows.extras.items() if key != "weights"}
        if "trials" in extras:
            trials = extras["trials"]
            self._check("trials", trials, response.is_count(trials), "totals are whole numbers ≥ 0")
            extras["trials"] = np.round(trials)
        if "var_weights" in extras:
            precisions = extras["var_weights"]
            self._check("var_weights", precisions, precisions > 0, "precisions must be positive")
        self.y = self._read_response(formula, extras.get("trials"))
        self.trials, self.offset = extras.get("trials", 1.0), extras.get("offset", 0.0)
        self.design = Design(formula, rows, "strata" not in call, self.row_sizes)
        self.x = {"design": self.design.matrix, **extras} if extras else self.design.matrix
        self.frequencies = (self.trials > 0) * rows.frequencies  # of the rows with information

    def informative_rows(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return a mask of the rows that bear on the coefficients, and their strata if any."""
        return self.frequencies > 0, None

    def varying_design(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the part of the design that bears on the coefficients, and a mask of its rows."""
        used = self.frequencies > 0
        return self.design.matrix[used], used

    def cluster_notes(self) -> list[str]:
        """Name the coefficients whose clustered errors cannot be trusted."""
        if "clusters" not in self.call:
            return []
        design, used = self.varying_design()
        is_varying = design.any(0)
        decisive, is_involved = decisive_clusters(
            design[:, is_varying], self.call["clusters"][used]
        )
        names = np.array(self.design.names, object)[is_varying][is_involved]
        return [
            f"The coefficients of {listing(names)} rest on one of the `groups` alone. The spread "
            "between groups cannot show their errors, so the clustered ones may be far too small."
        ] * bool(decisive)

    def mean(self, linear: AnyArray) -> Array:
        """NaN outside the family's range, and the limit where the predictor is infinite."""
        return _mean(self.family, linear)

    def mean_from(self, linear: Predictor) -> Predictor:
        family = self.family
        poles = (0.0,) if family.link_name == "inverse" else ()
        edges = tuple(end for end in {*family.predictor_range, *poles} if np.isfinite(end))
        return linear._replace(
            inverse_link=Partial(_mean, family), edges=edges, link=family.link.predictor
        )

    def fitted_rows(self, mean: np.ndarray) -> residuals.FittedRows:
        y = self.responses / np.where(self.trials > 0, self.trials, np.nan)
        weights = self.trials * self.rows.extras.get("var_weights", 1)
        return residuals.in_family(self.glm.family, y, mean, weights)

    def facts(self) -> dict[str, str]:
        facts: dict[str, str] = (
            {} if self.success is None else {"Success": f"{self.response_name} = {self.success}"}
        )
        return facts | self.column_facts()

    def _check(self, key: str, values: np.ndarray, allowed: np.ndarray, requirement: str) -> None:
        response.check_range(self.call["columns"].get(key, key), values, allowed, requirement)

    def _read_response(self, formula: Formula, trials: np.ndarray | None) -> np.ndarray:
        name, family = self.response_name, self.glm.family
        is_binary = family == "binomial" and trials is None
        if is_binary and self.is_quasi and self.call["success"] is None:
            is_binary = isinstance(response.read(formula, self.rows.columns), Labels)
        if is_binary:
            y, self.success = response.binary(
                formula, self.rows.columns, self.call["success"], _OTHER_CODINGS
            )
            return y
        y = response.numbers(formula, self.rows.columns)
        if self.is_quasi:
            is_share = family == "binomial"
            most = np.inf if not is_share else 1 if trials is None else trials
            requirement = (
                "it lies between 0 and `trials`, or 1" if is_share else "it cannot be negative"
            )
            response.check_range(name, y, (y >= 0) & (y <= most), requirement)
            return y
        if family == "binomial":
            allowed = response.is_count(y) & (np.round(y) <= trials)
            response.check_range(name, y, allowed, "successes are whole numbers up to `trials`")
        elif self.family.support == "counts":
            response.check_range(name, y, response.is_count(y), "counts are whole numbers ≥ 0")
        elif family != "gaussian":
            response.check_range(name, y, y > 0, f"a response of the {family} family is positive")
        return np.round(y) if self.family.support == "counts" else y
