"""Claassen (2014): Firth's adjustment for a binomial GLMM, by 17-point adaptive quadrature."""

from functools import partial
from itertools import product

import numpy as np
from scipy import stats

import brjax
from brjax.methods import Mean
from brjax.models import GLMM
from reproductions.experiments import figure, mean, measured, reproduces, simulate

SETS = 1000
METHODS = {name: (name, SETS) for name in ("ml", "mean")}


def study(subjects, **options):
    model = GLMM("binomial", [(np.arange(subjects), None)], approximation="quadrature", nodes=17)
    return partial(brjax.study, model, {"beta": -np.ones(1), "random": [np.ones(1)]}, **options)


def one_group(name, subjects, trials):
    """`trials` maps settings to each subject's trials."""
    cells = {
        label: {"x": {"design": np.ones((subjects, 1)), "trials": np.array(own, float)}}
        for label, own in trials.items()
    }
    run = study(subjects, scenarios=cells, names=["η", "σ²"])
    frame = simulate(f"{name} {subjects}", run, METHODS, {"η": "η", "σ²": "σ²"})
    # Her figures leave out the data sets on which either fit failed or had no variance.
    inside = frame.status.eq(brjax.Status.CONVERGED)
    kept = inside.groupby([frame.setting, frame.replicate]).transform("all")
    for setting, own in kept.groupby([frame.setting, frame.replicate]).first().groupby(level=0):
        yield figure(setting, "ml", "σ²", "kept", *mean(own), len(own))
    yield from measured(frame.assign(estimate=frame.estimate.where(kept)))


@reproduces("4.2.1.1", data_sets=SETS)
def balanced():
    for subjects in (10, 50, 100):
        trials = {f"{subjects} × {count}": [count] * subjects for count in (2, 10, 100, 500)}
        yield from one_group("balanced", subjects, trials)


@reproduces("4.3.2", data_sets=SETS)
def unbalanced():
    for subjects in (10, 20, 50):
        place = 100 * np.arange(subjects) / subjects
        trials = {
            f"{subjects} × {count}, {some}% miss {lost}%": count
            - (place < some) * count * lost / 100
            for count, some, lost in product((10, 30), (20, 50), (20, 50))
        }
        yield from one_group("unbalanced", subjects, trials)


def t_tests(fits):
    """With the between-within degrees of freedom."""
    margin = stats.t(8).ppf(0.975) * fits.se
    covered, rejected = abs(fits.estimate - fits.truth) <= margin, abs(fits.estimate) > margin
    return {"t coverage": mean(covered), "t rejection": mean(rejected)}


@reproduces("5.3", "5.3.1", "5.3.2", "5.3, observed variants", data_sets=SETS)
def two_treatments():
    cells = {
        label: {"truth": {"beta": np.array([first, -1.0]), "random": [np.ones(1)]}}
        for label, first in {"equal": -1.0, "unequal": -3.125}.items()
    }
    x = {"design": np.eye(2)[np.arange(10) % 2], "trials": np.full(10, 100.0)}
    difference = {"η₁ − η₂": lambda params: params["beta"][0] - params["beta"][1]}
    names = ["η₁", "η₂", "σ²"]
    run = study(10, x=x, scenarios=cells, names=names, estimands=difference)
    variants = {name: (Mean(name), SETS) for name in ("observed", "doubly_observed")}
    frame = simulate("treatments", run, METHODS | variants, {n: n for n in [*names, *difference]})
    yield from measured(frame, t_tests)
    yield "5.3, observed variants"
    yield from measured(frame, t_tests, ["mean", "sd", "mean se", "t coverage", "t rejection"])
