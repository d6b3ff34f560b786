"""What brjax assumes of its dependencies beyond their ordinary use."""

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pyarrow as pa
import pytest

from brjax.core.runtime import compiled, compiler_options
from brjax.frontend.reading.user_data import UserData


@pytest.mark.skipif(not jax.__version__.startswith("0.10."), reason="XLA's options come and go")
def test_xla_knows_the_options_for_a_cpu():
    assert jax.jit(jnp.negative).lower(1.0).compile(compiler_options._CPU_OPTIONS)(1.0) == -1


def test_every_transformation_is_seen_as_tracing():
    seen = []

    def look(x):
        seen.append(compiled.is_tracing())
        return x

    for transform in (jax.jit, jax.vmap, jax.jacfwd, jax.jacrev, lambda function: function):
        transform(look)(jnp.ones(1))
    assert seen == [True] * 4 + [False]


def test_a_replicates_key_does_not_depend_on_how_many_are_drawn():
    few, many = (jax.random.key_data(jax.random.split(jax.random.key(0), n)) for n in (3, 50))
    np.testing.assert_array_equal(few, many[:3])


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_narwhals_shows_every_kind_of_missing_value(make):
    columns = {"i": [1, None], "f": [1.5, None], "n": [1.5, np.nan], "b": [True, None]}
    table = UserData(make(columns | {"s": ["a", None]}))
    assert [table.column(name).missing.tolist() for name in table.names] == [[False, True]] * 5
