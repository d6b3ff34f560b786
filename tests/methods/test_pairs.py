"""Every general method with every built-in model."""

import itertools

import jax
import numpy as np
import pytest

import brjax
from tests import pairs
from tests.common import ROOT, flat

EVERY = list(itertools.product(pairs.MODELS, pairs.METHODS))
REFUSED = [(model, method) for model, method in EVERY if method in pairs.MODELS[model][3]]


def test_the_manual_has_the_table():
    assert pairs.table() in (ROOT / "docs/methods.md").read_text()


@pytest.mark.thorough(unless=r"(Cox|StratifiedGLM)-.*")
@pytest.mark.parametrize(("name", "method"), REFUSED)
def test_a_refusal_gives_the_reason_and_an_alternative(name, method):
    model, y, x, reasons = pairs.MODELS[name]
    with pytest.raises(ValueError, match=f"{reasons[method]}.*Use "):
        brjax.fit(model, y, x, method=pairs.METHODS[method])


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "method"), [pair for pair in EVERY if pair not in REFUSED])
def test_a_correction_is_small_beside_the_standard_error(name, method):
    model, y, x, _ = pairs.MODELS[name]
    plain, found = (brjax.fit(model, y, x, method=m) for m in ("ml", pairs.METHODS[method]))
    assert found.status == 0
    assert np.all(abs(flat(found.params) - flat(plain.params)) < 1.5 * flat(plain.se))
    count = len(found.cov)
    np.testing.assert_allclose(np.log(flat(found.se) / flat(plain.se))[:count], 0, atol=0.5)


@pytest.mark.thorough
@pytest.mark.parametrize("name", pairs.MODELS)
def test_derivatives_in_the_design_match_differences_under_jit_and_vmap(name):
    model, y, x, _ = pairs.MODELS[name]

    def fit(shift):
        def move(a):
            return a + shift * np.sin(np.arange(a.size)).reshape(a.shape) * (a.ndim == 2)

        return jax.tree.leaves(brjax.fit(model, y, jax.tree.map(move, x)).params)

    both = jax.jit(jax.vmap(lambda shift: jax.jvp(fit, (shift,), (1.0,))))
    values, slopes = both(np.array([0, 1e-4, -1e-4]))
    differences = [(leaf[1] - leaf[2]) / 2e-4 for leaf in values]
    np.testing.assert_allclose(
        flat([leaf[0] for leaf in slopes]), flat(differences), rtol=1e-3, atol=1e-4
    )
