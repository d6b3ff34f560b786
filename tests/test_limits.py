"""Input past each stated limit is refused before it is worked on."""

import pickle

import numpy as np
import pytest

import brjax
from brjax import methods, models
from brjax.frontend.fits.mixed_spec import MixedSpec
from brjax.latent import terms
from tests.common import output_of, python

ROWS = np.arange(5000)
ONES = np.ones((5000, 1))
LOGIT, PAIRS = models.GLM("binomial"), models.StratifiedGLM("binomial", ROWS // 2)
CROSSED = [(np.arange(10_004) // 2, None), (np.arange(1, 10_005) // 2, None)]
NAMES = [f"x{row}" for row in ROWS]
SMALL = {"y": ROWS % 2, "x": ROWS % 7, "id": ROWS.astype(str)}

PAST = {
    "1,999 columns": lambda: brjax.glm("y ~ C(id)", SMALL),
    "at most 2000 parameters": lambda: brjax.fit(
        LOGIT, ROWS[:9] % 2, np.ones((9, 2001)), method="mean"
    ),
    "limit is 2,000": lambda: brjax.fit(models.Multinomial(40), ROWS[:9], np.ones((9, 60))),
    "limit is 40": lambda: brjax.multinom("y ~ 1", {"y": ROWS % 41}),
    "simulated values": lambda: brjax.fit(LOGIT, ROWS % 2, ONES, method=methods.IBLA(30_000)),
    "limits are 5,000": lambda: models.LMM(CROSSED),
    "5,002 random effects are linked": lambda: models.GLMM("poisson", CROSSED),
    "at most 500 fixed": lambda: brjax.fit(
        models.GLMM("poisson", [(ROWS[:8] // 2, None)]), ROWS[:8], np.ones((8, 501))
    ),
    "up to 3 effects": lambda: brjax.Latent(sum, sum, effects=4, approximation="quadrature"),
    "at most 200\\.": lambda: brjax.Latent(sum, sum, approximation="quadrature", nodes=201),
    "8 to 1024": lambda: models.AR1("poisson", ROWS, approximation="quadrature", nodes=1025),
    "at most 200 columns": lambda: brjax.fit(PAIRS, ROWS % 2, np.ones((5000, 201))),
    "exact conditional likelihood takes": lambda: brjax.fit(
        PAIRS, ROWS, {"design": ONES, "trials": np.full(5000, 1e7)}, method="conditional"
    ),
    "rows × trials": lambda: brjax.fit(PAIRS, ROWS % 2, ONES, method="exact_indirect"),
    "would keep": lambda: brjax.study(
        LOGIT, np.zeros(1), ONES, methods=["ml"], replicates=2**27 + 1, seed=0
    ),
    "more than `memory`": lambda: brjax.study(
        LOGIT, np.zeros(1), ONES, methods=["ib"], replicates=2, seed=0, memory=1e6
    ),
    "1,000,001 columns": lambda: brjax.glm("y ~ bs(x, df=10**6)", SMALL),
    "100,001 columns": lambda: brjax.glm("y ~ poly(x, 100000)", SMALL),
    "2,250,001 columns": lambda: brjax.glm("y ~ bs(x, 1500):cr(y, df=1500)", SMALL),
    "1,048,576 terms": lambda: brjax.glm(f"y ~ {'*'.join(NAMES[:20])}", SMALL),
    "5,001 terms": lambda: brjax.glm(f"y ~ {'+'.join(NAMES)}", SMALL),
    "to the power 9": lambda: brjax.glm(f"y ~ ({'+'.join(NAMES[:10])})**9", SMALL),
    "50,000 categories": lambda: brjax.ordinal("y ~ 1", {"y": np.arange(50_000)}),
    "`nodes` is 1,000,000": lambda: brjax.Model(sum, support="real", nodes=10**6),
    "`draws` is 1,000,000,000": lambda: brjax.Sequential(sum, state=0.0, draws=10**9),
    "`effects` is 100,000": lambda: brjax.Latent(sum, sum, effects=10**5),
    "`support` lists 10,000,000": lambda: brjax.Model(sum, support=range(10**7)),
    "`support` lists 2,000,000": lambda: brjax.Model(sum, support=[np.ones(10**6)] * 2),
    "limit is 4,194,304": lambda: brjax.glmm(
        "y ~ (1 | x)", SMALL, family="binomial", weights=np.full(5000, 1e6)
    ),
    "limit is 16,777,216": lambda: brjax.cox("y ~ x", SMALL, weights=np.full(5000, 1e19)),
    "'x' has 60 random effects": lambda: brjax.lmm("y ~ (C(b) | x)", SMALL | {"b": ROWS % 60}),
    "'x' has 30 random effects": lambda: brjax.lmm("y ~ (C(b) || x)", SMALL | {"b": ROWS % 30}),
    "has 21 random effects": lambda: models.GLMM("poisson", [(ROWS % 7, None)] * 21),
    "420 variances": lambda: models.LMM([(ROWS % k, ONES * np.ones(20)) for k in (7, 9)]),
    "with `strata` is 200": lambda: brjax.glm("y ~ C(b)", SMALL | {"b": ROWS % 202}, strata="x"),
    "limit is 8,192": lambda: brjax.fit(
        models.GaussianClusters(sum),
        np.ones((2, 9000)),
        np.ones((2, 9000, 1)),
        init={"beta": np.zeros(1), "psi": 1.0},
    ),
}


@pytest.mark.parametrize("limit", PAST)
def test_the_refusal_states_the_limit(limit):
    with pytest.raises(ValueError, match=limit):
        PAST[limit]()


def test_a_result_that_was_saved_before_a_limit_opens(monkeypatch):
    data = brjax.datasets.load("dental")
    result = brjax.lmm("distance ~ age + (1 | subject)", data, weights=1 + (data.age == 8))
    monkeypatch.setattr(terms, "MAX_LEVEL_EFFECTS", 0)
    monkeypatch.setattr(MixedSpec, "most_repeats", 0)
    assert pickle.loads(pickle.dumps(result)).params.equals(result.params)


def test_the_refusals_come_before_memory_runs_out():
    code = """
import tracemalloc, pytest
from tests.test_limits import PAST
tracemalloc.start()
for call in PAST.values():
    pytest.raises(ValueError, call)
print(tracemalloc.get_traced_memory()[1])
"""
    assert int(output_of(python(code))) < 2**28
