"""Any function that JAX can batch and differentiate is a density, and keeps its meaning."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.experimental.ode import odeint
from jax.scipy import special
from jax.scipy.stats import gamma
from numpyro import distributions
from scipy import optimize, stats

import brjax
from brjax import BrjaxWarning, Status, derivatives
from brjax.numerics.partials import partials
from brjax.numerics.rewriting import as_written
from tests.common import flat, output_of, python

RNG = np.random.default_rng(0)
X = RNG.uniform(0.2, 3, 40)
Y = 0.5 * X + RNG.normal(size=40)

# Each takes f(θ, y), and gives a function with the same value.
WRAPPERS = {
    "scan": lambda f: (
        lambda t, y: lax.scan(lambda c, v: (c + f(t, v) / 2, None), 0 * t, jnp.full(2, y))[0]
    ),
    "cond": lambda f: lambda t, y: lax.cond(y > -1, f, lambda t, y: 0 * t, t, y),
    "while": lambda f: (
        lambda t, y: lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, f(t, y)), (0, 0 * t))[
            1
        ]
    ),
    "checkpoint": lambda f: jax.checkpoint(f),
    "jit": lambda f: jax.jit(f),
}
# A term as a user may write it, and the same without ties, in which θ = 0 and y = 3 are ordinary.
TERMS = [
    (
        lambda t, y: jnp.maximum(t * y, 0) + jnp.log1p(jnp.exp(-abs(t * y))),
        lambda t, y: jnp.log1p(jnp.exp(t * y)),
    ),
    (
        lambda t, y: distributions.Bernoulli(logits=t + y - 3).log_prob(1.0),
        lambda t, y: -jnp.log1p(jnp.exp(3 - t - y)),
    ),
    (
        lambda t, y: jnp.where(y / 5 > 0.6, jnp.sin(t), jnp.cos(t)),
        lambda t, y: jnp.where(y > 3.5, jnp.sin(t), jnp.cos(t)),
    ),
    (
        lambda t, y: ((y - 3) ** 2 / (t + 2)) ** (t + 1.5),
        lambda t, y: (y != 3) * ((y - 3) ** 2 + (y == 3)) ** (t + 1.5) / (t + 2) ** (t + 1.5),
    ),
    (lambda t, y: special.gammaln(y + t) + jnp.logaddexp(t, y),) * 2,
    (lambda t, y: special.xlogy(y - 3, t + 2), lambda t, y: (y - 3) * jnp.log(t + 2)),
]


@settings(max_examples=40)
@given(
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=2),
    st.lists(st.sampled_from(sorted(WRAPPERS)), max_size=2),
)
@pytest.mark.compiled
def test_control_flow_changes_no_value_or_derivative(terms, wrappers):
    def total(side):
        return lambda t, y: sum(term[side](t, y) for term in terms)

    written = total(0)
    for name in wrappers:
        written = WRAPPERS[name](written)

    def expansion(function):
        each = jax.vmap(lambda t, y: partials(lambda at: function(*at, y), (t,), 2))
        return flat(jax.jit(each)(np.array([0, 0, 0.7, -0.4]), np.array([3.0, 4, 3, 1])))

    np.testing.assert_allclose(
        expansion(as_written(written, (0,))), expansion(total(1)), 1e-11, 1e-13
    )


def test_no_successes_in_a_loop_have_no_finite_logit():
    loglik = WRAPPERS["scan"](lambda t, y: distributions.Bernoulli(logits=t).log_prob(y))
    model = brjax.Model(lambda t, y, x: loglik(t, y))
    assert brjax.fit(model, np.zeros(20), init=0.0).status == Status.DIVERGED


@pytest.mark.parametrize("kink", [lambda t: 0, lambda t: jnp.maximum(t, 0) - jnp.maximum(t, 0) * 1])
def test_a_users_derivative_rule_is_kept(kink):
    clip = jax.custom_jvp(lambda a: jnp.minimum(a, 1.0))
    clip.defjvp(lambda values, changes: (jnp.minimum(values[0], 1.0), changes[0]))
    model = brjax.Model(lambda t, y, x: kink(t) - (y - clip(t * x)) ** 2 / 2)
    assert derivatives.score(model, 1.0, Y, X) == pytest.approx(X @ (Y - np.minimum(X, 1)))


def test_an_edit_to_the_rule_of_one_of_jaxs_functions_is_seen():
    factor, exp = [0.0], jax.custom_jvp(jnp.exp)
    exp.defjvp(lambda values, changes: (exp(*values), factor[0] * jnp.exp(*values) * changes[0]))
    model = brjax.Model(lambda t, y, x: y * t * x - exp(t * x))
    for factor[0] in (1.01, 1.0):
        assert derivatives.score(model, 0.5, Y, X) == pytest.approx(
            X @ (Y - factor[0] * np.exp(X / 2))
        )


def with_callback(t, y, x):
    jax.debug.callback(lambda residual: None, y - t * x)
    return -((y - t * x) ** 2)


def cube_root(a):
    def solve(f, start):
        return lax.fori_loop(0, 30, lambda _, u: u - f(u) / (3 * u**2), start)

    def solve_linear(g, b):
        return jnp.linalg.solve(jax.jacfwd(g)(b), b)

    return lax.custom_root(lambda u: u**3 - a, jnp.ones(1), solve, solve_linear)[0]


KEY = jax.random.key(1)
LEAST_SQUARES = {
    "complex": lambda t, y, x: -(abs((y - t * x) * jnp.exp(1j * x) + 1j * jnp.exp(1j * x)) ** 2),
    "callback": with_callback,
    "key": lambda t, y, x: jax.random.normal(KEY) * y - (y - t * x) ** 2,
    "root": lambda t, y, x: -((y - cube_root(t**3) * cube_root(x**3)) ** 2),
}


@pytest.mark.parametrize("name", LEAST_SQUARES)
@pytest.mark.compiled
def test_an_unusual_function_is_fitted(name):
    fit = brjax.fit(brjax.Model(LEAST_SQUARES[name]), Y, X, init=0.3)
    np.testing.assert_allclose([fit.params, fit.se], [X @ Y / (X @ X), (2 * X @ X) ** -0.5], 1e-8)


def test_the_factorisations_in_a_derivative_rule_are_not_batched():
    def lowered(function):
        return jax.jit(jax.vmap(jax.jacfwd(jax.jacfwd(function)))).lower(X).as_text().splitlines()

    batched = [
        any("@lapack_" in line and "tensor<40x" in line for line in lowered(function))
        for function in (cube_root, as_written(cube_root, (0,)))
    ]
    assert batched == [True, False]


def test_reverse_mode_alone_is_refused_with_a_way_out():
    def loglik(t, y, x):
        return -((y - odeint(lambda u, _, k: k * u, 1.0, jnp.array([0, x]), t)[1]) ** 2)

    with pytest.raises(TypeError, match=r"needs forward mode.*diffrax\.ForwardMode\(\)"):
        brjax.fit(brjax.Model(loglik), Y, X, init=0.3)


def test_a_fit_in_float64_leaves_the_users_arrays_in_float32():
    code = """
import brjax, jax, jax.numpy as jnp, numpy as np
from numpyro.distributions import Normal
w = np.array([1.0, 2, 3])
model = brjax.Model(
    lambda t, y, x: -((y - jnp.sum(t * w)) ** 2) / 2,
    simulate=lambda key, t, x: jnp.sum(t * w) + jax.random.normal(key),
)
for _ in range(2):
    brjax.fit(model, np.arange(9.0), init=0.0, method=brjax.methods.Bootstrap(10))
    print(jnp.sin(w).dtype)
model = brjax.Model.from_distribution(lambda t, x: Normal(jnp.sum(t * w)))
brjax.fit(model, np.arange(9.0), init=0.0, method="mean")
print(jnp.sin(w).dtype)
"""
    assert output_of(python(code)).split() == ["float32"] * 3


def test_no_other_function_of_the_users_changes_the_precision_of_its_arrays():
    code = """
import brjax, jax, jax.numpy as jnp, numpy as np
from brjax import methods, models
model = brjax.Model(lambda t, y, x: jax.scipy.stats.norm.logpdf(y, t[0], t[1]), support="real")
y, init = np.array([0.0, 1, 3, 2]), np.array([0.0, 1])
normal = lambda key: jax.random.normal(key, (4,))
arrays = a, b, c, d, e, f = [np.ones(2) for _ in range(6)]
brjax.study(
    model, init, lambda key: normal(key)[:, None] * a, methods=["ml"], replicates=4, seed=0,
    generator=lambda key, t, x: normal(key) * jnp.sum(t * b),
    estimands={"sum": lambda t: jnp.sum(t * c)},
)
brjax.fit(model, y, init=init, method=methods.Penalised(lambda t: -jnp.sum(t * t * d)))
brjax.Profile(model, y, init=init, interest=lambda t: jnp.sum(t * e))
initial = lambda y, x: jnp.stack([y.mean(), y.std()]) * f
brjax.fit(model, y, init=init, method=methods.Bootstrap(10, initial=initial))
print(*(jnp.sin(array).dtype for array in arrays))
"""
    assert output_of(python(code)).split() == ["float32"] * 6


def test_a_large_array_that_every_call_must_read_is_pointed_out():
    table = np.zeros(2**21 + 1)
    with pytest.warns(BrjaxWarning, match="NumPy array of 17 MB"):
        brjax.fit(brjax.Model(lambda t, y, x: -((y - t - jnp.asarray(table)[5]) ** 2)), Y, init=0.0)


def test_an_entry_time_of_zero_adds_nothing(rng):
    entry = rng.uniform(0, 4, 200) * (np.arange(200) % 2)
    times = 6 * ((entry / 6) ** 1.4 + rng.exponential(size=200)) ** (1 / 1.4)

    def loglik(p, t, entry):
        return (
            jnp.log(p[0] / t)
            + p[0] * jnp.log(t / p[1])
            - (t / p[1]) ** p[0]
            + (entry / p[1]) ** p[0]
        )

    def loss(p):
        law = stats.weibull_min(p[0], scale=p[1])
        return np.sum(law.logsf(entry) - law.logpdf(times))

    best = optimize.minimize(loss, [1, 5], method="Nelder-Mead", tol=1e-10).x
    for shape in (0.5, 1.0):
        fit = brjax.fit(brjax.Model(loglik), times, entry, init=np.array([shape, 5]))
        np.testing.assert_allclose(fit.params, best, 1e-6)


@pytest.mark.parametrize("dtype", [int, float])
def test_whole_powers_of_zero_have_a_polynomials_derivatives(dtype):
    powers = as_written(lambda at: jnp.sum(at[0] ** np.arange(6, dtype=dtype)), (0,))
    assert [float(value) for _, value in sorted(partials(powers, (0.0,), 3).items())] == [
        1,
        1,
        2,
        6,
    ]


def assert_has_derivatives(function, exact, at):
    expansion = jax.jit(lambda at: partials(as_written(lambda at: function(*at), (0,)), at, 3))
    with mpmath.workdps(40):
        for index, value in expansion(tuple(map(float, at))).items():
            expected = float(mpmath.diff(exact, at, tuple(map(index.count, range(len(at))))))
            assert value == pytest.approx(expected, rel=2e-8, abs=1e-13 * abs(float(exact(*at))))


@pytest.mark.parametrize(
    "at", [(0.05, 0.4), (0.5, 1e-4), (1, 2), (3, 3), (4, 60), (300, 310), (300, 150)]
)
def test_the_incomplete_gamma_function_has_three_derivatives(at):
    if at[1] < at[0]:
        assert_has_derivatives(special.gammainc, lambda a, x: mpmath.gammainc(a, 0, x, True), at)
    else:
        assert_has_derivatives(
            special.gammaincc, lambda a, x: mpmath.gammainc(a, x, regularized=True), at
        )


@pytest.mark.parametrize("at", [(0.3, 0.6, 0.2), (2, 5, 0.6), (80, 3, 0.7), (200, 300, 0.41)])
def test_the_incomplete_beta_function_has_three_derivatives(at):
    assert_has_derivatives(special.betainc, lambda a, b, x: mpmath.betainc(a, b, 0, x, True), at)


def test_incomplete_functions_keep_their_ends():
    x = np.array([0, 1, np.inf])
    ends = as_written(lambda a: (special.gammainc(a, x), special.betainc(a, 2.0, x[:2])), (0,))
    np.testing.assert_allclose(flat(ends(1.0)), [0, 1 - np.exp(-1), 1, 0, 1])
    np.testing.assert_array_equal(flat(jax.jacrev(ends)(1.0))[[0, 2, 3, 4]], 0)


def test_a_censored_gamma_is_scipys():
    times = np.random.default_rng(1).gamma(3, 2, 150)

    def loglik(p, y, x):
        return jnp.where(y < 7, gamma.logpdf(y, p[0], scale=p[1]), gamma.logsf(y, p[0], scale=p[1]))

    fit = brjax.fit(brjax.Model(loglik), np.minimum(times, 7), init=np.array([2.0, 2]))
    censored = stats.CensoredData.right_censored(np.minimum(times, 7), times >= 7)
    np.testing.assert_allclose(fit.params, stats.gamma.fit(censored, floc=0)[::2], 1e-4)
    np.testing.assert_allclose([fit.params[0], fit.se[0]], [3.995977, 0.52197], 1e-5)
