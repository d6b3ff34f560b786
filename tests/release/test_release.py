"""Release 1's names, files and estimates, from `snapshot`, still hold."""

import json
import pickle
import pkgutil
import shutil

import numpy as np
import pandas as pd
import pytest

import brjax
from brjax.core.method import resolve
from tests import pairs
from tests.common import flat
from tests.release import snapshot
from tests.release.snapshot import VALUES

INTERFACE = json.loads((VALUES / "interface-1.json").read_text())
ESTIMATES = json.loads((VALUES / "estimates-1.json").read_text())
STORED = pickle.loads((VALUES / "release-1.pickle").read_bytes())
POSITIONAL = "POSITIONAL_OR_KEYWORD"
# None stands for the study's `null`, which is 0 in any study that a released program can make.
EQUIVALENT_DEFAULTS = {"brjax.Study.table": {"null": "None"}}


@pytest.mark.parametrize("path", INTERFACE)
def test_a_released_name_takes_its_released_arguments(path):
    owner, _, name = path.rpartition(".")
    owner, released = pkgutil.resolve_name(owner), INTERFACE[path]
    if not isinstance(released, list):
        assert hasattr(owner, name) or name in getattr(owner, "__dataclass_fields__", ())
        assert released is None or getattr(owner, name) == released
        return
    found, defaults = getattr(owner, name), EQUIVALENT_DEFAULTS.get(path, {})
    released = [[key, kind, defaults.get(key, default)] for key, kind, default in released]
    now = snapshot.arguments(found.__init__ if isinstance(found, type) else found)
    assert [argument for argument in released if argument not in now] == []
    in_order = [argument for argument in released if argument[1] == POSITIONAL]
    assert now[: len(in_order)] == in_order
    assert all(argument in released or argument[2] is not None for argument in now)


def test_built_in_models_are_still_instances_of_their_released_classes():
    models = {name: case.model for name, case in pairs.CASES.items()}
    assert all(isinstance(model, brjax.Model) for model in models.values())
    assert isinstance(models["GLMM"], brjax.Latent)
    assert isinstance(models["StratifiedGLM"], brjax.Stratified)


@pytest.mark.parametrize("kind", STORED["results"])
def test_a_released_result_opens_whole(kind):
    stored, reported = STORED["results"][kind]
    result = pickle.loads(stored)
    for part, values in snapshot.report(result).items():
        assert values == pytest.approx(reported[part], rel=1e-6, nan_ok=True)
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


def test_a_released_study_opens_and_its_checkpoint_resumes(tmp_path):
    path = shutil.copy(VALUES / "release-1.checkpoint", tmp_path)
    fresh = snapshot.study(None).table(null=0.0)
    for study in (pickle.loads(STORED["study"]), brjax.Study.load(path), snapshot.study(path)):
        pd.testing.assert_frame_equal(study.table(), fresh)


def test_released_models_methods_and_estimates_open():
    stored = pickle.loads(STORED["arrays"])
    assert [m._describe() for m in stored["methods"]] == [
        resolve(method)._describe() for method in pairs.METHODS.values()
    ]
    assert all(type(m) is type(pairs.CASES[name].model) for name, m in stored["models"].items())
    assert stored["test"].kind == "wald"
    for name in ("GLM", "Beta", "Cox"):
        _, y, x, *_ = pairs.CASES[name]
        found = brjax.fit(stored["models"][name], y, x, method=stored["methods"][0])
        np.testing.assert_allclose(flat(found.params), ESTIMATES[f"{name}-ml"]["params"], 1e-7)
    assert flat(stored["estimate"].se) == pytest.approx(ESTIMATES["GLM-ml"]["se"])


@pytest.mark.parametrize(("name", "method"), snapshot.FITS)
@pytest.mark.filterwarnings("ignore:.*dynamic panel")
@pytest.mark.thorough(
    unless="|".join([*map("-".join, pairs.QUICK), "(real|listed)-ml|(quantile|counts)-median"])
)
def test_an_estimate_is_the_released_one(name, method):
    found, released = snapshot.estimates(name, method), ESTIMATES[f"{name}-{method}"]
    errors = np.nan_to_num(released["se"], nan=1)
    # On discrete draws, rounding error decides where within a tenth of its Monte Carlo error an
    # iteration stops.
    discrete = method in ("ib", "ibla") and not snapshot.CASES[name].continuous
    tolerance = 0.1 / 40**0.5 if discrete else 1e-5
    for part in ("params", "se"):
        np.testing.assert_allclose(found[part] / errors, released[part] / errors, 0, tolerance)
