"""Values from the peers. Each case names its source under `peer`."""

import json
import os
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import pandas as pd
import pytest

import brjax
from tests.common import ROOT

BUNDLED = ROOT / "brjax/datasets/data", ROOT / "tests/values/data"
NOT_BUNDLED = {"owls.csv", "seizures.csv", "soup.csv"}
"""Their licences do not allow it, so their cases run only with BRJAX_REFERENCE."""


def read_cases(folder):
    return [case for path in sorted(folder.glob("*.json")) for case in json.loads(path.read_text())]


def all_cases():
    """The bundled cases, and those in the folder that BRJAX_REFERENCE names."""
    files = {path.name: path for folder in BUNDLED for path in folder.glob("*.csv")}
    if folder := os.environ.get("BRJAX_REFERENCE"):
        files = {path.name: path for path in (Path(folder) / "data").glob("*.csv")} | files
    listed = read_cases(ROOT / "tests/values")
    assert {case["data"] for case in listed} <= files.keys() | NOT_BUNDLED
    cases = [(case, files[case["data"]].parent) for case in listed if case["data"] in files]
    if folder:
        bundled = [case for case, _ in cases]
        outside = read_cases(Path(folder) / "reference")
        assert outside, f"no cases in {folder}/reference"
        outside += read_cases(Path(folder) / "wanted")
        cases += [(case, Path(folder) / "data") for case in outside if case not in bundled]
    return [pytest.param(case, data, id=case["id"]) for case, data in cases]


@pytest.mark.filterwarnings("ignore::brjax.BrjaxWarning")
@pytest.mark.parametrize(("case", "data"), all_cases())
def test_agrees_with_the_peer(case, data):
    frame, rtol = pd.read_csv(data / case["data"]), case["rtol"]
    fit = getattr(brjax, case["model"])
    fit = partial(fit, case["density"]) if "density" in case else fit
    result = fit(case["formula"], frame, method=case["method"], **case["options"])

    assert result.converged
    assert set(result.params.index) == set(case["coef"])
    for name, value in case["coef"].items():
        assert result.params[name] == pytest.approx(
            value, abs=rtol * (abs(value) + result.bse[name])
        )
    for name, value in case.get("se", {}).items():
        assert result.bse[name] == pytest.approx(value, rel=10 * rtol)
    for name, value in case.get("auxiliary", {}).items():
        largest = max(0.01, *map(abs, case["auxiliary"].values()))
        assert result.auxiliary[name] == pytest.approx(value, abs=rtol * largest)
    if "llf" in case:
        assert result.llf == pytest.approx(case["llf"], abs=1e-4)
    if "profile_95" in case:
        intervals = result.conf_int(kind="profile")
        for name, ends in case["profile_95"].items():
            assert list(intervals.loc[name]) == pytest.approx(ends, abs=1e-4 * (ends[1] - ends[0]))
    for name in (expected := case.get("kenward_roger", {})).get("se", {}):
        test = result.test(name, kind="kenward_roger")
        values = [expected[k][name] for k in ("se", "df", "p")]
        assert [test.se, test.df, test.pvalue] == pytest.approx(values, rel=expected["rtol"], abs=0)
    for name, value in case.get("lr_p", {}).items():
        assert result.test(name, kind="lr").pvalue == pytest.approx(value, rel=1e-3)
    for derived in case.get("derived", ()):
        function = eval(f"lambda p: {derived['function']}", {"exp": jnp.exp})
        for kind in ("mean", "median"):
            found = result.derive(function, correct=kind).estimate.item()
            assert found == pytest.approx(derived[kind], rel=rtol)
