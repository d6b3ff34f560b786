"""Bias-reduced estimation for any log-likelihood."""

from brjax import derivatives, methods, models
from brjax.core.errors import BrjaxWarning, FitError
from brjax.core.estimate import Estimate
from brjax.core.fit import fit, fit_many
from brjax.core.model import EstimatingEquations, Model
from brjax.numerics.status import Status
