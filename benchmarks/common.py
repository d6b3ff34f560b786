"""What the benchmarks share. Import it before NumPy or JAX."""

import os

# Where these are set, they slow the peers' BLAS.
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)
# Several processes share a GPU.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# A first call is one that finds nothing stored.
os.environ.setdefault("BRJAX_CACHE_DIR", "off")

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import brjax

jax.config.update("jax_enable_x64", True)


def is_quick(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="fewer data sets")
    return parser.parse_args().quick


def logistic_problem(rows, columns, replicates=None):
    """An intercept of -0.5, standard normal covariates, and slopes N(0, 1/p)."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(rows), rng.normal(size=(rows, columns - 1))])
    beta = np.array([-0.5, *rng.normal(size=columns - 1) / columns**0.5])
    shape = rows if replicates is None else (replicates, rows)
    return (rng.random(shape) < 1 / (1 + np.exp(-x @ beta))).astype(float), x, beta


def obree_problem(rows, centre):
    """Guerrier and others' logistic design. Their 4/√n is a variance: only then has their second
    setting 750 events."""
    x = centre + (4 / rows**0.5) ** 0.5 * np.random.default_rng(0).normal(size=(rows, 200))
    beta = np.pad([5.0, 5, -7, -7], (0, 196))
    return (np.random.default_rng(1).logistic(size=rows) < x @ beta) * 1.0, x, beta


def with_error(value, error):
    return f"{value:.3f} ± {error:.3f}"


def mean_with_error(values):
    values = np.asarray(values, float)
    return with_error(values.mean(), values.std(ddof=1) / len(values) ** 0.5)


def data(name):
    """A bundled data set; or one from the folder that BRJAX_REFERENCE names; or None."""
    if name in brjax.datasets.names():
        return brjax.datasets.load(name)
    path = Path(os.environ.get("BRJAX_REFERENCE", ""), "data", f"{name}.csv")
    return pd.read_csv(path) if path.exists() else None


def draws(model, truth, x, rows, count):
    """Responses drawn at the truth."""
    likelihood = model.bind(None, jax.tree.map(jax.numpy.asarray, x), truth, None, rows)
    draw = jax.vmap(lambda key: likelihood.draw(key, likelihood.geometry.position(truth))[0])
    return jax.tree.map(np.array, jax.jit(draw)(jax.random.split(jax.random.key(0), count)))


def markdown(rows):
    def line(cells):
        return f"| {' | '.join(map(str, cells))} |"

    return "\n".join(
        [line(rows[0]), line(["---"] * len(rows[0])), *(line(r.values()) for r in rows)]
    )


def publish(page, name, text):
    """Replace the part of a page of the manual that lies between two comments with this name."""
    path = Path(__file__).parent.parent / "docs" / page
    before, _, after = path.read_text().split(marker := f"<!-- {name} -->")
    path.write_text(f"{before}{marker}\n\n{text}\n\n{marker}{after}")


def published_table(page, name):
    """The rows of the table that lies between two comments with this name."""
    text = (Path(__file__).parent.parent / "docs" / page).read_text().split(f"<!-- {name} -->")[1]
    header, _, *rows = (line[2:-2].split(" | ") for line in text.splitlines() if line[:1] == "|")
    return [dict(zip(header, row, strict=True)) for row in rows]


def with_published(page, name, rows, *keys):
    """That table, with these rows in place of the ones that have the same keys."""
    every = [*published_table(page, name), *rows]
    return list({tuple(row[key] for key in keys): row for row in every}.values())


def save_figure(figure, name):
    """For the manual, in the same bytes each time."""
    from matplotlib import rc_context

    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "brjax"}):
        path = Path(__file__).parent.parent / "docs" / name
        figure.savefig(path, metadata={"Date": None, "Creator": None})
