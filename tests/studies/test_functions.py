"""Functions and outside packages as a study's methods; grids and their tables and plots."""

import re

import jax.numpy as jnp
import numpy as np
import pytest

import brjax
from brjax import BrjaxWarning, Status
from brjax.methods import External
from tests.common import NORMAL

TRUTH = {"mean": 1.0, "var": 2.0}
ODD = r"$\oops_1$ & 50%"


def moments(y, x):
    return {"mean": y.mean(), "var": y.var()}


def with_errors(y, x):
    return moments(y, x), np.sqrt([y.var() / len(y), 2 * y.var() ** 2 / len(y)])


def run(methods, **options):
    return brjax.study(
        NORMAL, TRUTH, methods=methods, **{"n": 8, "replicates": 30, "seed": 0, **options}
    )


def test_functions_give_what_the_same_method_does():
    methods = {
        "ml": "ml",
        "moments": moments,
        "fit": lambda y, x: brjax.fit(NORMAL, y, init=TRUTH),
        "outside": External(with_errors),
    }
    estimands = {"sd": lambda p: jnp.sqrt(p["var"]), "ratio": lambda p: p["mean"] / p["var"]}
    study = run(methods, estimands=estimands)
    errors, (mean, var) = study.standard_errors, study.estimates["ml"].to_numpy().T[:2]
    for label in methods:
        np.testing.assert_allclose(study.estimates[label], study.estimates["ml"], 1e-6, 1e-7)
    np.testing.assert_allclose(errors["ml"].ratio, np.sqrt((var + 2 * mean**2) / 8) / var, 1e-6)
    np.testing.assert_allclose(errors["fit"], errors["ml"], 1e-6)
    np.testing.assert_allclose(errors["outside"].iloc[:, :3], errors["ml"].iloc[:, :3], 1e-6)
    # These have no covariance to go on.
    assert errors["outside"].ratio.isna().all()
    assert study.table().coverage["moments"].isna().all()


def test_exceptions_and_infinite_estimates_are_failed_fits():
    def fragile(y, x):
        if y.mean() < 1:
            raise RuntimeError("too low")
        y[:] = 0  # other methods must not see this
        return [1, 1], None

    methods = {"outside": External(fragile), "own": lambda y, x: (y.mean(), jnp.log(y.mean() - 1))}
    methods["all"] = moments
    with pytest.warns(BrjaxWarning) as caught:
        study = run(methods)
    assert "RuntimeError: too low" in str(caught[0].message)
    low = study.estimates["all"]["mean"] < 1
    assert 0 < low.sum() < 30
    for label in ("outside", "own"):
        assert ((study.status[label] == Status.FUNCTION_FAILED) == low).all()
        assert (study.estimates[label]["mean"].isna() == low).all()


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (lambda y, x: np.median(np.array(y)), "goes in `brjax.methods.External`"),
        (lambda y, x: y.mean(), "1 numbers for the 2 parameters"),
        (lambda y, x: {"mu": y.mean(), "a": y.var()}, "the keys"),
        (External(moments), r"a pair \(params, se\)"),
    ],
)
def test_a_function_of_the_wrong_form_is_refused(method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run({"mine": method})


@pytest.fixture(scope="module")
def gridded():
    def build(n, truth):
        return {"n": n, "truth": {"mean": 1.0, "var": {"low": 1.0, ODD: 4.0}[truth]}}

    methods = {ODD: External(with_errors), "moments": moments}
    return run(methods, scenarios=brjax.grid(build, n=np.array([8, 4]), truth=["low", ODD]))


def test_a_grids_factors_label_the_tables(gridded):
    table, frame = gridded.table(), gridded.to_frame()
    assert table.index.names == ["n", "truth", "method", "parameter"]
    assert len(frame) == 16 * 30
    keys = [frame[name] for name in ("n", "scenario_truth", "method", "parameter")]
    bias = (frame.estimate - frame.truth).groupby(keys, sort=False).mean()
    np.testing.assert_allclose(bias, table.bias)
    assert bias[4, ODD, ODD, "var"] == pytest.approx(4 * bias[4, "low", ODD, "var"])


def test_latex_has_the_errors_and_keeps_labels_as_text(gridded):
    lines, row = gridded.to_latex(["rmse", "coverage"]).splitlines(), gridded.table().iloc[0]
    assert lines[4].startswith(r"8 & low & \$\textbackslash{}oops\_1\$ \& 50\% & mean & ")
    assert f"{row.rmse:.3f} ({row.rmse_mcse:.3f})" in lines[4]
    assert {len(re.findall(r"(?<!\\)&", line)) for line in lines[4:-2]} == {5}


def test_lines_and_zippers_show_the_tables_figures(gridded):
    table = gridded.table()
    figure = gridded.plot(kind="lines", measure="rmse", parameter="var", x="n", col="truth")
    figure.canvas.draw()
    assert figure.axes[1].get_title() == f"var, truth = {ODD}"
    expected = [[n, table.rmse[n, ODD, ODD, "var"]] for n in (4, 8)]
    np.testing.assert_allclose(figure.axes[1].containers[0][0].get_xydata(), expected)

    colours = gridded.plot(kind="zipper", parameter="var").axes[0].collections[0].get_colors()
    covering = round(30 * table.coverage[8, "low", ODD, "var"])
    assert (colours == colours[0]).all(1).tolist() == [True] * covering + [False] * (30 - covering)


@pytest.mark.parametrize("factors", [{"n": 5}, {"n": [1, 1]}, {"method": [1]}, {"n": [None]}])
def test_bad_factors_are_refused(factors):
    with pytest.raises((TypeError, ValueError), match="factor"):
        brjax.grid(dict, **factors)
