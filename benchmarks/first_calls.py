"""The first fit of each model through the formula layer, in a new process; and a whole script.

It writes its tables in the manual.
"""

import common  # isort: skip

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import report
import timing
from run import machine

import brjax

BINOMIAL = {"family": "binomial"}
SELECTION = {"selection": "lfp ~ age + faminc + kids + educ"}
CALLS = {
    "`glm`": ("glm", "HG ~ PI + EH", "endometrial", BINOMIAL),
    "`glm` with strata": (
        "glm",
        "y ~ treated",
        "crying_babies",
        {**BINOMIAL, "trials": "total", "strata": "day"},
    ),
    "`lmm`": ("lmm", "distance ~ age + (age | subject)", "dental", {}),
    "`meta`": ("meta", "yi ~ weeks", "teacher_expectancy", {"variances": "vi"}),
    "`glmm`": ("glmm", "predation ~ treatment + (1 | block)", "culcita", BINOMIAL),
    "`glmm` with `ar1`": ("glmm", "cases ~ t + ar1(t)", "polio", {"family": "poisson"}),
    "`aft`": ("aft", "time ~ ps + trt", "veteran_lung", {"event": "status"}),
    "`cox`": ("cox", "time ~ ps + trt", "veteran_lung", {"event": "status"}),
    "`heckit`": ("heckit", "wage ~ exper + educ", "mroz", SELECTION),
    "`multinom`": ("multinom", "food ~ size + lake", "alligators", {"weights": "count"}),
    "`ordinal`": ("ordinal", "I(ps // 30) ~ age + trt", "veteran_lung", {}),
    "`negbin`": ("negbin", "colonies ~ dose + log_dose", "salmonella", {}),
    "`betareg`": ("betareg", "share ~ batch + temp", "gasoline", {}),
}


def available(name, method):
    return "jeffreys" if (name, method) == ("`cox`", "mean") else method


FIRST = """
import sys, time, warnings, brjax
warnings.simplefilter("ignore")
function, formula, source, options, method = eval(sys.argv[1])
fit, data, began = getattr(brjax, function), brjax.datasets.load(source), time.perf_counter()
fit(formula, data, method=method, **options).summary()
print(time.perf_counter() - began)
"""
SCRIPTS = {
    "brjax": "import brjax, pandas; data = pandas.read_csv({path!r});"
    "print(brjax.glmm({formula!r}, data, family='binomial', approximation='laplace').summary())",
    "lme4": "library(lme4); summary(glmer({formula}, read.csv({path!r}), binomial))",
    "glmmTMB": "library(glmmTMB); summary(glmmTMB({formula}, read.csv({path!r}), binomial))",
}


def first(name, method, **environment):
    """Seconds for the fit and its summary, beyond imports."""
    command = [sys.executable, "-P", "-c", FIRST, repr((*CALLS[name], available(name, method)))]
    return float(subprocess.check_output(command, env=os.environ | environment))


def row(name, folder):
    new, stored = (first(name, "ml", BRJAX_CACHE_DIR=folder) for _ in range(2))
    figures = {"`ml`": new, "`mean`": first(name, "mean"), "`ml`, stored": stored}
    print(name, figures, flush=True)
    return {"Model": name} | {label: report.figure(seconds) for label, seconds in figures.items()}


def whole_scripts(folder):
    """The median of five turns, with brjax's programs stored."""
    path = Path(brjax.__file__).parent / "datasets/data/culcita.csv"
    names = list(SCRIPTS) if shutil.which("Rscript") else ["brjax"]

    def run(name):
        start = [sys.executable, "-c"] if name == "brjax" else ["Rscript", "-e"]
        code = SCRIPTS[name].format(path=str(path), formula=CALLS["`glmm`"][1])
        environment = os.environ | {"BRJAX_CACHE_DIR": folder}
        return subprocess.check_output([*start, code], env=environment, stderr=subprocess.DEVNULL)

    times = timing.race([timing.Python(name, lambda name=name: run(name)) for name in names])
    return {f"{name}, s": report.figure(ms / 1e3) for name, ms in zip(names, times, strict=True)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        table = common.markdown([row(name, folder) for name in CALLS])
        script = common.markdown([whole_scripts(folder)])
    where = f"Measured on {machine()}, with JAX {jax.__version__}."
    common.publish("speed.md", "first", f"{table}\n\n{where}")
    common.publish("speed.md", "script", script)
