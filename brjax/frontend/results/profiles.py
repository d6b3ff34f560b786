"""Profile intervals for all of a result's parameters."""

import numpy as np
import pandas as pd

from brjax.core.messages.errors import warn
from brjax.core.messages.phrases import listing
from brjax.frontend.results.refits import WithRefits
from brjax.inference.hypothesis import critical_value
from brjax.inference.profile import profile_interval
from brjax.numerics.settings import float64


def profile_intervals(
    result: WithRefits, alpha: float, chosen: slice | list[int] = slice(None)
) -> pd.DataFrame:
    """`chosen` indexes the parameters. A robust covariance scales the likelihood ratio."""
    spec, scales = result._spec, np.sqrt(np.diagonal(result._covariance("model")))
    levels = np.full(len(scales), critical_value(alpha, result._wald_df))
    if result._covariance_kind != "model":
        errors = np.sqrt(np.diagonal(result._covariance(None)))
        levels *= np.divide(errors, scales, np.ones(len(scales)), where=scales > 0)
    # An infinite estimate has no standard error; a unit of the predictor stands in for it.
    reach = np.append(abs(spec.design.matrix).max(0), np.ones(len(spec.auxiliary_names)))
    scales = np.where(np.isfinite(scales) & (scales > 0), scales, 1 / np.where(reach > 0, reach, 1))
    least = np.append(np.full(len(result.params), -np.inf), spec.lower_bounds())
    with float64():
        restrictor = result._restrictor("lr")
        limits = result._limits(restrictor)
        ends = [
            profile_interval(
                restrictor, i, limits[i], scales[i], levels[i], least[i], spec.edges(i)
            )
            for i in np.arange(len(scales))[chosen].tolist()
        ]
    intervals = pd.DataFrame(ends, result._all_params.index[chosen])
    if len(lost := intervals.index[intervals.isna().any(axis=1)]):
        warn(
            f"The profile of {listing(lost)} cannot be followed to the end of its interval, "
            "which may be on the edge of the parameter space. That end is NaN."
        )
    return intervals
