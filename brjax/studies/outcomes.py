"""What a study keeps of one fit."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from brjax.core.messages.advice import DEPENDS_ON_STRATA

CAVEATS = {
    "unadjusted": "had no root, and gave the plain estimate",
    "on_covariance_scale": "had no root on its scale, and gave that on the covariances' scale",
    "separated_replicates": "met separated replicates, so that the estimate depends on `c`",
    "clipped": "moved a moment estimate to the edge of its range",
    "depends_on_strata": DEPENDS_ON_STRATA,
}
"""The diagnostics of which a single fit warns."""


class FitOutcomes(NamedTuple):
    """Of one method on one data set, or with a leading axis on many."""

    estimates: Any
    """Of the parameters, and then of the estimands."""
    errors: Any
    status: Any
    failed_replicates: Any
    caveats: Any
    """A bit for each of `CAVEATS`. Release 1 stored none: they are then unknown, which is −1."""
    pvalues: Any = None
    """For each test: at the truth, and at the null value."""


def outcomes_of(
    estimates: Array, errors: Array, status: Array, diagnostics: Mapping[str, Array]
) -> FitOutcomes:
    failed = diagnostics.get("failed_replicates", jnp.zeros((), jnp.int32))
    flags = [diagnostics.get(name, 0) > 0 for name in CAVEATS]
    caveats = jnp.asarray(sum(flag * 2**place for place, flag in enumerate(flags)), jnp.int8)
    return FitOutcomes(estimates, errors, status, failed, caveats)
