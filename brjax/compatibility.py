"""What programs and pickles rely on from release 1, and the structure no longer has."""

import sys
from abc import ABCMeta

from brjax.core.model import BuiltInModel, Model
from brjax.core.stratified import Stratified
from brjax.latent.model import Latent
from brjax.models import AR1, GLMM, StratifiedGLM

_FOLDERS = ("brjax.methods.", "brjax.models.")


def restore_release_1() -> None:
    # Pickles of models and methods name modules that began with an underscore.
    for name, module in list(sys.modules.items()):
        for folder in filter(name.startswith, _FOLDERS):
            sys.modules.setdefault(f"{folder}_{name.removeprefix(folder)}", module)
    # `isinstance` holds without inheritance.
    kinds = {BuiltInModel: Model, GLMM: Latent, AR1: Latent, StratifiedGLM: Stratified}
    for kind, parent in kinds.items():
        ABCMeta.register(parent, kind)  # type: ignore[arg-type]
