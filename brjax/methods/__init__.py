"""The estimators. Pass an instance as `method` to set its options."""

from brjax.methods._correction import Correction
from brjax.methods._empirical import ERBM, IRBM
from brjax.methods._jeffreys import Jeffreys
from brjax.methods._mean import Mean
from brjax.methods._median import Median, Mixed
from brjax.methods._ml import ML

__all__ = ["ERBM", "IRBM", "ML", "Correction", "Jeffreys", "Mean", "Median", "Mixed"]
