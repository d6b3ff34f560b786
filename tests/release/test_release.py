"""The releases' names and files, from `snapshot`, still hold."""

import json
import pickle
import pkgutil
import re
import shutil

import jax
import numpy as np
import pandas as pd
import pytest

import brjax
from brjax.core.method import resolve
from tests import pairs
from tests.common import flat
from tests.release import snapshot
from tests.release.snapshot import VALUES

RELEASES = (1, 2, 3)
INTERFACES = {n: json.loads((VALUES / f"interface-{n}.json").read_text()) for n in RELEASES}
STORED = {n: pickle.loads((VALUES / f"release-{n}.pickle").read_bytes()) for n in RELEASES}
POSITIONAL = "POSITIONAL_OR_KEYWORD"
# None stands for the released default, wherever that gave a valid answer.
EQUIVALENT_DEFAULTS = {
    "Study.table": {"null": "None"},
    "study": {"null": "None", "memory": "None"},
    "fit_many": {"memory": "None"},
}
# The changelog gives the upgrade step.
CHANGED_DEFAULTS = {
    "Latent": {"approximation": "None", "draws": "None"},
    **{name: {"approximation": "None"} for name in ("glmm", "models.GLMM", "models.AR1")},
    **{name: {"method": "'reml'"} for name in ("lmm", "meta")},
    **{f"Result.{name}": {"kind": "None"} for name in ("conf_int", "test", "contrast", "plot")},
}
# The snapshot holds every member. No page of a release showed these.
INTERNAL = {
    "find_root",
    "has_kernels",
    "is_interruptible",
    "may_be_exponential",
    "plain",
    "written",
}
NAMES = [(n, p) for n in RELEASES for p in INTERFACES[n] if p.rpartition(".")[2] not in INTERNAL]


@pytest.mark.parametrize(("release", "path"), NAMES)
def test_a_released_name_takes_its_released_arguments(release, path):
    # The members of the results' classes are public, but not the classes' names.
    owner, _, name = path.replace("SeriesResult", "GLMMResult").rpartition(".")
    owner, released = pkgutil.resolve_name(owner), INTERFACES[release][path]
    if not isinstance(released, list):
        assert hasattr(owner, name) or name in getattr(owner, "__dataclass_fields__", ())
        assert released is None or getattr(owner, name) == released
        return
    found = getattr(owner, name)
    label = re.sub(r"frontend\..*Result", "Result", path.removeprefix("brjax."))
    defaults = (EQUIVALENT_DEFAULTS | CHANGED_DEFAULTS).get(label, {})
    if path.endswith("StrataResult.marginal_effects"):  # every call of it was refused
        defaults = {"correct": "True"}
    released = [[key, kind, defaults.get(key, default)] for key, kind, default in released]
    now = snapshot.arguments(found.__init__ if isinstance(found, type) else found)
    assert [argument for argument in released if argument not in now] == []
    in_order = [argument for argument in released if argument[1] == POSITIONAL]
    assert now[: len(in_order)] == in_order
    assert all(argument in released or argument[2] is not None for argument in now)


@pytest.mark.parametrize(
    ("release", "kind"), [(n, k) for n in RELEASES for k in STORED[n]["results"]]
)
def test_a_released_result_opens_whole(release, kind):
    stored, reported = STORED[release]["results"][kind]
    result = pickle.loads(stored)
    if kind == "fractional weights":  # its errors took them as frequencies
        data = result._spec.rows.frame.assign(w=result.weights)
        mended = brjax.glm("colonies ~ log_dose", data, family="poisson", sampling_weights="w")
        reported = reported | {"bse": mended.bse.to_dict()}
    for part, values in snapshot.report(result).items():
        assert values == pytest.approx(reported[part], rel=1e-6, nan_ok=True)
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


@pytest.mark.parametrize("kind", ["gee", "repeated", "panel"])
def test_a_stored_result_for_dependent_data_opens_whole(kind):
    stored, reported = pickle.loads((VALUES / "dependent.pickle").read_bytes())[kind]
    for part, values in snapshot.report(pickle.loads(stored)).items():
        assert values == pytest.approx(reported[part], rel=1e-6, nan_ok=True)


@pytest.mark.parametrize("kind", STORED[3]["defaults"])
def test_a_saved_result_keeps_its_method_and_approximation_when_it_is_refitted(kind):
    """Release 3 fitted these by its defaults: maximum likelihood and Laplace's approximation."""
    result = pickle.loads(STORED[3]["results"][kind][0])
    choices, reported = STORED[3]["defaults"][kind]
    assert snapshot.choices(result) == choices
    for part, values in snapshot.inferences(pickle.loads(pickle.dumps(result))).items():
        np.testing.assert_allclose(values, reported[part], rtol=1e-5, err_msg=part)


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_study_opens_and_its_checkpoint_resumes(release, tmp_path):
    path = shutil.copy(VALUES / f"release-{release}.checkpoint", tmp_path)
    fresh, pickled = snapshot.study(None).table(null=0.0), pickle.loads(STORED[release]["study"])
    for study in (pickled, brjax.Study.load(path), snapshot.study(path)):
        pd.testing.assert_frame_equal(study.table(), fresh)


@pytest.mark.parametrize("release", RELEASES[1:])
def test_a_released_grid_with_tests_opens(release):
    path = VALUES / f"release-{release}-grid.checkpoint"
    pickled, reported = STORED[release]["grid"]
    for study in (pickle.loads(pickled), brjax.Study.load(path)):
        np.testing.assert_allclose(study.table(interval="profile").to_numpy(float), reported)


@pytest.mark.filterwarnings("ignore:.*only Wald's intervals")
def test_a_released_grid_with_tests_grows(tmp_path):
    path = shutil.copy(VALUES / "release-2-grid.checkpoint", tmp_path)
    grown, fresh = (snapshot.grid_study(own, 40) for own in (path, None))
    pd.testing.assert_frame_equal(grown.to_frame(), fresh.to_frame())


def test_a_released_study_with_a_corrected_estimand_opens_and_resumes(tmp_path):
    path = shutil.copy(VALUES / "release-3-corrected.checkpoint", tmp_path)
    pickled, reported = STORED[3]["corrected"]
    for study in (pickle.loads(pickled), brjax.Study.load(path), snapshot.corrected_study(path)):
        np.testing.assert_allclose(study.table(interval="profile").to_numpy(float), reported)


@pytest.mark.parametrize("release", RELEASES[1:])
def test_a_released_study_in_float32_resumes_in_float32(release, tmp_path):
    path = shutil.copy(VALUES / f"release-{release}-float32.checkpoint", tmp_path)
    stored = brjax.Study.load(path).estimates
    with jax.enable_x64(False):
        pd.testing.assert_frame_equal(snapshot.study(path).estimates, stored, rtol=1e-4)


@pytest.mark.parametrize("release", RELEASES)
def test_released_models_methods_and_estimates_open(release):
    stored = pickle.loads(STORED[release]["arrays"])
    for method in stored["methods"]:
        assert method.name_with_options() == resolve(pairs.METHODS[method.name]).name_with_options()
    assert all(type(m) is type(pairs.CASES[name].model) for name, m in stored["models"].items())
    assert stored["test"].kind == "wald"
    for name in ("GLMM", "AR1", "LMM", "Beta", "Cox", "GLM"):
        model, y, x, *_ = pairs.CASES[name]
        found = brjax.fit(stored["models"][name], y, x, method=stored["methods"][0])
        np.testing.assert_allclose(flat(found.params), flat(brjax.fit(model, y, x).params))
    assert flat(stored["estimate"].se) == pytest.approx(flat(found.se))
    assert stored["models"]["GLMM"].draws is None
    # Release 3's series was given its number of draws, which then stays fixed.
    assert stored["models"]["AR1"].draws == (512 if release == 3 else None)


def test_pickles_of_classes_that_have_moved_open():
    """Release 2's `Model(normal_loglik, bounds=)`, a `Latent`, a summary and a `FitError`."""
    bounded, latent, summary, error = pickle.loads((VALUES / "release-2-moved.pickle").read_bytes())
    found = brjax.fit(bounded, np.array([0.9, 1.1]), init={"mean": 0.0, "var": 1.0})
    assert (found.status, found.params["var"]) == (brjax.Status.BOUNDARY, 0.5)
    assert "on the boundary" in summary.as_html()
    assert latent.approximation == "laplace"
    assert latent.refined(False) is None
    assert isinstance(error, brjax.FitError)
