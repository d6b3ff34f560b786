"""What a release offers and stores. `write(n)` records it as release n.

Call that only on the released commit. The files that it writes never change.
"""

import enum
import inspect
import json
import pickle
import pkgutil
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import brjax
from brjax import methods, models
from brjax.datasets import load
from tests import pairs
from tests.common import EXPONENTIAL, ROOT

VALUES = ROOT / "tests/values/release"
WITH_LAMBDAS = {"Distribution", "GaussianClusters"}


def arguments(function):
    """Each argument's name, kind and default, in order."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name not in ("self", "cls")
    ]


def interface(path):
    """The arguments of the functions and classes under a name; None for other attributes."""
    found = pkgutil.resolve_name(path)
    if inspect.ismodule(found):
        parts = (interface(f"{path}.{name}") for name in found.__all__)
        return {key: value for part in parts for key, value in part.items()}
    if not inspect.isclass(found):
        return {path: arguments(found)}
    if issubclass(found, enum.Enum):
        return {f"{path}.{member.name}": member.value for member in found}
    built_by_users = not issubclass(found, brjax.Result | brjax.Study | Exception)
    entries = {path: arguments(found.__init__) if built_by_users else None}
    own = [base for base in found.__mro__ if base.__module__.startswith("brjax")]
    for name in {name for base in own for name in vars(base) if not name.startswith("_")}:
        member = inspect.getattr_static(found, name)
        entries[f"{path}.{name}"] = arguments(member) if inspect.isfunction(member) else None
    return entries


def logistic(p, y):
    z = (y - p["location"]) / p["scale"]
    return -jnp.log(p["scale"]) - z - 2 * jnp.logaddexp(0, -z)


def results():
    endometrial, veteran, clotting = load("endometrial"), load("veteran_lung"), load("clotting")
    firth = {"formula": "HG ~ NV + PI + EH", "data": endometrial, "family": "binomial"}
    counts = {"family": "binomial", "trials": "total"}
    robust = methods.IterativeBootstrap(30, models.Robust(2, delta=0.01))
    levels = veteran.query("40 <= ps <= 80 and ps != 75")
    return {
        "glm": brjax.glm(**firth, method=methods.Jeffreys(1, tolerance=1e-9)),
        "glm, separated": brjax.glm(**firth),
        "glm, simulated": brjax.glm(**firth, method=robust),
        "strata": brjax.glm(
            "y ~ treated", load("crying_babies"), **counts, strata="day", method="conditional"
        ),
        "lmm": brjax.lmm("distance ~ age + (1 | subject)", load("dental"), method="reml"),
        "meta": brjax.meta("yi ~ 1", load("teacher_expectancy"), variances="vi", method="median"),
        "glmm": brjax.glmm("favourable ~ drug + (1 | clinic)", load("multicenter_trial"), **counts),
        "series": brjax.glmm("cases ~ ar1(t)", load("polio"), family="poisson", method="pql"),
        "aft": brjax.aft("time ~ ps", veteran, event="status", method="mean"),
        "cox": brjax.cox("time ~ ps", veteran, event="status", method="jeffreys"),
        "heckit": brjax.heckit(
            "wage ~ educ", load("mroz")[::4], selection="lfp ~ age + educ", method="two_step"
        ),
        "multinom": brjax.multinom("food ~ size", load("alligators"), weights="count"),
        "ordinal": brjax.ordinal("ps ~ age", levels, method="mean"),
        "negbin": brjax.negbin("colonies ~ dose", load("salmonella"), method="mixed"),
        "betareg": brjax.betareg(
            "share ~ temp", load("gasoline"), method=methods.Indirect(20, models.Beta())
        ),
        "regress": brjax.regress(
            logistic,
            {"location": "np.log(time) ~ np.log(conc)", "scale": "~ 1"},
            clotting,
            links={"scale": "log"},
            support="real",
            method="mean",
        ),
    }


def geometric(theta, y, x):
    eta = x["design"] @ theta["beta"]
    return y * eta - (y + 1) * jax.nn.softplus(eta)


def geometric_mean(theta, x):
    return jnp.exp(x["design"] @ theta["beta"])


def later_results():
    """The kinds and options that release 1 lacked, and data that are now read in another way."""
    salmonella, carrots = load("salmonella"), load("carrots")
    counts = {"family": "binomial", "trials": "total"}
    own = brjax.extend.FormulaModel(brjax.Model(geometric, support="counts"), mean=geometric_mean)
    spaced = carrots.assign(block=carrots.block.where(carrots.index % 2 == 0, carrots.block + " "))
    uneven = salmonella.assign(w=1.25 + salmonella.index % 4 / 2)
    poisson = {"formula": "colonies ~ log_dose", "family": "poisson", "covariance": "sandwich"}
    return {
        "quasi": brjax.glm("colonies ~ log_dose", salmonella, family="quasipoisson", method="mean"),
        "own": own.fit("colonies ~ log_dose", salmonella, method="mean"),
        "clustered": brjax.glm(
            "success ~ logdose", carrots, **counts, covariance="cluster", groups="block"
        ),
        "spline": brjax.glm("success ~ bs(logdose, df=5)", carrots, **counts),
        "spaced labels": brjax.glm("success ~ block", spaced, **counts),
        "sandwich": brjax.glm(data=salmonella, **poisson),
        "sampling weights": brjax.glm(data=uneven, sampling_weights="w", **poisson),
    }


def dependent_results():
    """`write_dependent` stored these when their kinds were added, in format 3."""
    dental = load("dental").drop([3, 18, 47])
    visits = {"formula": "distance ~ age + female", "data": dental, "groups": "subject"}
    return {
        "gee": brjax.gee(**visits, time="age", correlation="unstructured", method="mean"),
        "repeated": brjax.lmm(**visits, time="age", correlation="ar1"),
        "panel": brjax.glm(
            "distance ~ age", dental, strata="subject", covariance="cluster", groups="subject"
        ),
    }


def write_dependent():
    stored = {kind: (pickle.dumps(own), report(own)) for kind, own in dependent_results().items()}
    (VALUES / "dependent.pickle").write_bytes(pickle.dumps(stored))


def results_of_release_3():
    """The methods and options that release 2 lacked."""
    endometrial, veteran, carrots = load("endometrial"), load("veteran_lung"), load("carrots")
    logistic = {"formula": "HG ~ NV + PI + EH", "data": endometrial, "family": "binomial"}
    counts = {"family": "binomial", "trials": "total"}
    trial = {"formula": "favourable ~ drug + (1 | clinic)", "data": load("multicenter_trial")}
    late = veteran.assign(entry=veteran.time * (veteran.index % 3) / 4, ward=veteran.index % 12)
    return {
        "mdypl": brjax.glm(**logistic, method="mdypl"),
        "rescaled mdypl": brjax.glm(
            "success ~ logdose + block", carrots, **counts, method="rescaled_mdypl"
        ),
        "mspl": brjax.glmm(**trial, **counts, method="mspl"),
        "quadrature": brjax.glmm(**trial, **counts, approximation="quadrature", draws=64),
        "late entry": brjax.cox(
            "time ~ ps", late, event="status", entry="entry", covariance="cluster", groups="ward"
        ),
        "natural spline": brjax.glm("success ~ ns(logdose, df=3)", carrots, **counts),
    }


def results_by_default():
    """Fits that name no method and no approximation, on data where the choice matters."""
    return {
        "default glm": brjax.glm("np.log(time) ~ log_conc", load("clotting")),
        "default lmm": brjax.lmm("distance ~ age + (1 | subject)", load("dental")[:24]),
        "default meta": brjax.meta("yi ~ tester", load("teacher_expectancy"), variances="vi"),
        "default glmm": brjax.glmm(
            "predation ~ I(treatment != 'none') + (1 | block)", load("culcita"), family="binomial"
        ),
        "default series": brjax.glmm(
            "cases ~ month + ar1(t)", load("polio")[:48], family="poisson"
        ),
    }


def choices(result):
    """The method and any approximation, as the summary names them."""
    return dict(re.findall(r"\b(Method|Approximation):? +(\w+)", str(result.summary())))


def inferences(result):
    """Wald's intervals, and a test and intervals that fit the model again."""
    last = result.params.index[-1]
    return {
        "wald": result.conf_int(kind="wald").to_numpy(),
        "wald test": result.test(last, kind="wald").pvalue,
        "lr": result.test(last, kind="lr").statistic,
        "profile": result.conf_int(kind="profile").to_numpy(),
    }


def report(result):
    return {
        "params": result.params.to_dict(),
        "auxiliary": result.auxiliary.to_dict(),
        "bse": result.bse.to_dict(),
        "llf": {"": result.llf},
        "predict": dict(enumerate(np.asarray(result.predict(), float).ravel()[:5].tolist())),
    }


def study(checkpoint):
    labelled = {
        "ml": "ml",
        "whole": methods.Jeffreys(1),
        "part": methods.Jeffreys(0.25, max_iterations=50),
    }
    options = {"n": 10, "replicates": 30, "seed": 1, "checkpoint": checkpoint}
    return brjax.study(EXPONENTIAL, 2.0, methods=labelled, **options)


def by_hand(y, x):
    return 1 / y.mean(), 1 / y.mean() / len(y) ** 0.5


def grid_study(checkpoint, replicates=30):
    """With all that format 2 added."""
    return brjax.study(
        EXPONENTIAL,
        2.0,
        methods={"ml": "ml", "jax": lambda y, x: 1 / y.mean(), "own": methods.External(by_hand)},
        scenarios=brjax.grid(lambda n: {"n": n}, n=[6, 12]),
        estimands={"mean": lambda rate: 1 / rate},
        intervals=["profile"],
        replicates=replicates,
        seed=2,
        checkpoint=checkpoint,
    )


def corrected_study(checkpoint):
    """With what release 3 added: a corrected estimand, and a row that has no test of 0."""
    return brjax.study(
        EXPONENTIAL,
        2.0,
        n=8,
        methods=["ml"],
        estimands={"mean": lambda rate: 1 / rate},
        correct="median",
        intervals=["profile"],
        replicates=30,
        seed=3,
        checkpoint=checkpoint,
    )


def array_layer():
    """What users may pickle beside results: models, methods and an estimate."""
    model, y, x, *_ = pairs.CASES["GLM"]
    return {
        "models": {name: pairs.CASES[name].model for name in set(pairs.CASES) - WITH_LAMBDAS},
        "methods": [brjax.core.method.resolve(method) for method in pairs.METHODS.values()],
        "estimate": jax.tree.map(np.asarray, brjax.fit(model, y, x)),
        "test": brjax.glm("y ~ 1", {"y": [1, 2, 4]}).test("Intercept", kind="wald"),
    }


def write(release):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", brjax.BrjaxWarning)
    stem = VALUES / f"release-{release}"
    names = {}
    for path in re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text(), re.M):
        names |= interface(path)
    by_default = results_by_default()
    fits = results() | later_results() | results_of_release_3() | by_default
    grid = grid_study(f"{stem}-grid.checkpoint")
    corrected = corrected_study(f"{stem}-corrected.checkpoint")
    stored = {
        "results": {kind: (pickle.dumps(r), report(r)) for kind, r in fits.items()},
        "defaults": {kind: (choices(r), inferences(r)) for kind, r in by_default.items()},
        "study": pickle.dumps(study(stem.with_suffix(".checkpoint"))),
        "grid": (pickle.dumps(grid), grid.table(interval="profile").to_numpy(float)),
        "corrected": (pickle.dumps(corrected), corrected.table(interval="profile").to_numpy(float)),
        "arrays": pickle.dumps(array_layer()),
    }
    with jax.enable_x64(False):
        study(f"{stem}-float32.checkpoint")
    stem.with_suffix(".pickle").write_bytes(pickle.dumps(stored))
    lines = (f"{json.dumps(key)}: {json.dumps(names[key])}" for key in sorted(names))
    (VALUES / f"interface-{release}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
