"""The first fit of each model through the formula layer, in a new process, beyond imports."""

import common  # isort: skip

import timing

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


def first(name, method):
    function, formula, source, options = CALLS[name]
    fit, data = getattr(brjax, function), common.data(source)
    return timing.timed(lambda: fit(formula, data, method=available(name, method), **options).llf)[
        0
    ]


def measure():
    return [
        {"kind": "first", "problem": name}
        | {method: timing.in_new_process(first, name, method)[0] for method in ("ml", "mean")}
        for name in CALLS
    ]
