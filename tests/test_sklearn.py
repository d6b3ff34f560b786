import numpy as np
import pytest
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import brjax
from brjax.sklearn import Classifier, Regressor

DATA = brjax.datasets.load("endometrial")


@pytest.mark.parametrize("estimator", [Classifier(), Regressor()], ids=repr)
def test_scikit_learns_own_checks_pass(estimator):
    results = check_estimator(estimator, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_pipelines_give_the_formula_layers_fit():
    features = DATA[["NV", "PI", "EH"]]
    pipeline = make_pipeline(StandardScaler(), Classifier()).fit(
        features, DATA.HG.map({0: "low", 1: "top"})
    )
    expected = brjax.glm("HG ~ NV + PI + EH", DATA, family="binomial", method="mean").predict()
    np.testing.assert_allclose(pipeline.predict_proba(features)[:, 1], expected, atol=1e-8)
    assert cross_val_score(pipeline, features, DATA.HG, cv=4).mean() > 0.7
    redundant = make_pipeline(OneHotEncoder(sparse_output=False), Regressor()).fit(
        DATA[["NV"]], DATA.EH
    )
    np.testing.assert_allclose(
        redundant.predict(DATA[["NV"]]), DATA.groupby("NV").EH.transform("mean")
    )


def test_a_response_outside_the_family_is_named():
    with pytest.raises(ValueError, match="gamma family must be positive"):
        Regressor("gamma", "log").fit([[1], [2], [3]], [0, 1, 2])
