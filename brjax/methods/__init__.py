"""The estimators. Pass an instance as `method` to set its options."""

from brjax.methods._adjusted_profile import AdjustedProfile
from brjax.methods._bootstrap import Bootstrap, IterativeBootstrap
from brjax.methods._correction import Correction
from brjax.methods._empirical import ERBM, IRBM
from brjax.methods._ibla import IBLA
from brjax.methods._indirect import Indirect
from brjax.methods._jeffreys import Jeffreys
from brjax.methods._mcem import MCEM, MCNR
from brjax.methods._mean import Mean
from brjax.methods._median import Median, Mixed
from brjax.methods._ml import ML
from brjax.methods._modified import CoxReid, ModifiedProfile
from brjax.methods._reml import REML

__all__ = [
    "ERBM",
    "IBLA",
    "IRBM",
    "MCEM",
    "MCNR",
    "ML",
    "REML",
    "AdjustedProfile",
    "Bootstrap",
    "Correction",
    "CoxReid",
    "Indirect",
    "IterativeBootstrap",
    "Jeffreys",
    "Mean",
    "Median",
    "Mixed",
    "ModifiedProfile",
]
