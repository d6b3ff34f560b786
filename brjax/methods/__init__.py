"""The estimators. Pass an instance as `method` to set its options."""

from brjax.methods.adjusted_profile import AdjustedProfile
from brjax.methods.bootstrap import Bootstrap, IterativeBootstrap
from brjax.methods.correction import Correction
from brjax.methods.empirical import ERBM, IRBM
from brjax.methods.external import External
from brjax.methods.ibla import IBLA
from brjax.methods.indirect import Indirect
from brjax.methods.jeffreys import Jeffreys
from brjax.methods.mcem import MCEM, MCNR
from brjax.methods.mean import Mean
from brjax.methods.median import Median, Mixed
from brjax.methods.ml import ML
from brjax.methods.modified import CoxReid, ModifiedProfile
from brjax.methods.penalised import Penalised
from brjax.methods.reml import REML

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
    "External",
    "Indirect",
    "IterativeBootstrap",
    "Jeffreys",
    "Mean",
    "Median",
    "Mixed",
    "ModifiedProfile",
    "Penalised",
]
