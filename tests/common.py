"""Models as users would write them, and hand-derived formulas to check against."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import stats
from scipy.special import expit

import brjax

ROOT = Path(__file__).parent.parent
PEERS = json.loads((ROOT / "tests/frontend/peers.json").read_text())


def logistic_loglik(beta, y, x):
    return y * (x @ beta) - jax.nn.softplus(x @ beta)


def exponential_loglik(rate, y, x):
    return jnp.log(rate) - rate * y


def exponential_quantile(u, rate, x):
    return -jnp.log1p(-u) / rate


def normal_loglik(theta, y, x):
    return -jnp.log(2 * jnp.pi * theta["var"]) / 2 - (y - theta["mean"]) ** 2 / (2 * theta["var"])


def normal_draw(key, theta, x):
    return theta["mean"] + jnp.sqrt(theta["var"]) * jax.random.normal(key)


def poisson_loglik(log_rate, y, x):
    return y * log_rate - jnp.exp(log_rate) - gammaln(y + 1)


LOGISTIC = brjax.Model(logistic_loglik, support=[0, 1])
EXPONENTIAL = brjax.Model(exponential_loglik, quantile=exponential_quantile)
NORMAL = brjax.Model(normal_loglik, simulate=normal_draw)
LOGIT = brjax.models.GLM("binomial")


def logistic_data(rng, rows, columns, scale=1.0, replicates=None):
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, columns - 1))])
    beta = scale * rng.normal(size=columns) / np.sqrt(columns)
    shape = rows if replicates is None else (replicates, rows)
    return (rng.random(shape) < expit(x @ beta)).astype(float), x


def firth_logit_step(beta, y, x):
    """The length, in standard errors, of the step that Firth's (1993) formula still asks for."""
    p = expit(x @ beta)
    q, _ = np.linalg.qr(x * np.sqrt(p * expit(-x @ beta))[:, None])
    residual = y * expit(-x @ beta) - (1 - y) * p + (q**2).sum(1) * (0.5 - p)
    gradient = x.T @ residual
    return np.sqrt(gradient @ np.linalg.solve(x.T @ (x * (p * (1 - p))[:, None]), gradient))


def approx(expected, **tolerances):
    """`pytest.approx` for JAX scalars."""
    return pytest.approx(
        float(expected), **{key: float(value) for key, value in tolerances.items()}
    )


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def python(code, *arguments, **environment):
    """Start the code in a new interpreter."""
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg", **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process):
    try:
        out, err = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


def series_loglik(log_density, y, predictor, rho, variance, nodes=400):
    """With a latent AR(1) process, by a filter on a fine fixed grid."""
    z = np.linspace(-7, 7, nodes)
    moves = stats.norm.pdf(z, rho * z[:, None], (1 - rho**2) ** 0.5) * (z[1] - z[0])
    mass, total = stats.norm.pdf(z) * (z[1] - z[0]), 0
    for likelihood in np.exp(log_density(y[:, None], predictor + variance**0.5 * z)):
        mass = mass * likelihood
        mass, total = mass / mass.sum() @ moves, total + np.log(mass.sum())
    return total


def poisson_log_density(y, eta):
    return stats.poisson.logpmf(y, np.exp(eta))
