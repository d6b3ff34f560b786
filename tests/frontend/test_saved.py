"""`values/models-1.pickle` holds results of format 1, each with what it reported then."""

import pickle

import numpy as np
import pytest

from tests.common import ROOT

STORED = pickle.loads((ROOT / "tests/values/models-1.pickle").read_bytes())


@pytest.mark.parametrize("name", STORED)
def test_a_result_of_format_1_opens_whole(name):
    stored, params, errors, predictions = STORED[name]
    result = pickle.loads(stored)
    assert result.params.to_dict() == params
    assert result.bse.to_dict() == pytest.approx(errors)
    np.testing.assert_allclose(np.asarray(result.predict(), float)[:5], predictions, rtol=1e-6)
