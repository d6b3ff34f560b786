import hashlib
import itertools
import pickle
import shutil
import time

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import brjax
from brjax.methods import External, Jeffreys
from brjax.studies import checkpoint
from tests.common import (
    EXPONENTIAL,
    ROOT,
    exponential_loglik,
    exponential_quantile,
    output_of,
    python,
)


def run(path=None, model=EXPONENTIAL, truth=2.0, **options):
    defaults = {"n": 10, "methods": {"a": "ml", "b": "jeffreys"}, "replicates": 40, "seed": 0}
    return brjax.study(model, truth, checkpoint=path, **{**defaults, **options})


def done(path):
    return checkpoint.parse(path, checkpoint.read_bytes(path))[1][0].done if path.exists() else 0


@pytest.mark.compiled
def test_a_killed_study_resumes_to_the_same_result(tmp_path):
    path, options = tmp_path / "study", {"replicates": 500, "chunk_size": 2, "methods": ["ml"]}
    code = f"""
import jax, sys
jax.config.update("jax_enable_x64", True)
from tests.studies.test_checkpoint import run
run(sys.argv[1], **{options})
"""
    process = python(code, path)
    try:
        while not done(path):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
    finally:
        process.kill()
        process.communicate()
    assert 0 < done(path) < 500
    with pytest.warns(brjax.BrjaxWarning, match=f"of its 500 data sets, .*'ml' has {done(path)}"):
        begun = brjax.Study.load(path).estimates
    resumed, whole = run(path, **options), run(**options)
    pd.testing.assert_frame_equal(begun, whole.estimates[: len(begun)], check_exact=True)
    pd.testing.assert_frame_equal(resumed.estimates, whole.estimates, check_exact=True)
    pd.testing.assert_frame_equal(brjax.Study.load(path).table(), whole.table(), check_exact=True)


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"truth": 2.001},
        {"n": 11},
        {"estimands": {"mean": lambda rate: 1 / rate}},
        {"methods": {"a": "ml", "b": Jeffreys(0.6)}},
        {"model": brjax.Model(exponential_loglik, quantile=lambda u, t, x: u / t)},
        {
            "model": brjax.Model(
                lambda t, y, x: 2 * exponential_loglik(t, y, x), quantile=exponential_quantile
            )
        },
    ],
)
def test_a_different_study_is_refused_and_the_file_untouched(tmp_path, change):
    run(path := tmp_path / "study")
    before = path.read_bytes()
    with pytest.raises(ValueError, match="different study"):
        run(path, **change)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:-100], "damaged"),
        (lambda content: content[:900] + bytes([content[900] ^ 1]) + content[901:], "damaged"),
        (lambda content: b"brjax-study 3 %b\n" % hashlib.sha256().hexdigest().encode(), "damaged"),
        (lambda content: b"", "not a study checkpoint"),
        (lambda content: b"my notes\n", "not a study checkpoint"),
        (lambda content: content.replace(b"study 3 ", b"study 99 ", 1), "newer brjax"),
    ],
)
def test_a_damaged_file_is_refused_and_untouched(tmp_path, damage, message):
    run(path := tmp_path / "study")
    path.write_bytes(before := damage(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        run(path)
    assert path.read_bytes() == before


def test_format_1_opens_and_resumes(tmp_path):
    path = shutil.copy(ROOT / "tests/values/study-1.checkpoint", tmp_path)
    pickled = pickle.loads((ROOT / "tests/values/study-1.pickle").read_bytes())
    for study in (brjax.Study.load(path), run(path, chunk_size=7), pickled):
        pd.testing.assert_frame_equal(study.table(), run().table())
    pd.testing.assert_frame_equal(run(path, replicates=50).table(), run(replicates=50).table())


def test_a_checkpoint_grows_and_fits_nothing_twice(tmp_path):
    fitted = []

    def rate(y, x):
        fitted.append(y.sum())
        return 1 / y.mean(), None

    def grown(path, sizes, replicates, **methods):
        grid = brjax.grid(lambda n: {"n": n}, n=sizes)
        methods["a"] = External(rate)
        return run(path, methods=methods, scenarios=grid, replicates=replicates, chunk_size=20)

    grown(path := tmp_path / "study", [10], 40)
    study = grown(path, [5, 10], 60, b="ml")
    # The first two data sets are fitted again, to recognise the function.
    assert (len(fitted), len(set(fitted))) == (122, 120)
    pd.testing.assert_frame_equal(study.table(), grown(None, [5, 10], 60, b="ml").table())
    pd.testing.assert_frame_equal(brjax.Study.load(path).to_frame(), study.to_frame())

    before = path.read_bytes()
    part = grown(path, [10], 30).estimates[10]["a"]
    pd.testing.assert_frame_equal(part, study.estimates[10]["a"][:30])
    with pytest.raises(ValueError, match="add some and drop others"):
        grown(path, [10], 80)
    assert path.read_bytes() == before


def test_an_interrupted_growth_resumes(tmp_path):
    calls = []

    def interrupted(y, x):
        calls.append(y)
        if len(calls) == 25:
            raise KeyboardInterrupt
        return 1 / y.mean(), None

    options = {"intervals": ["profile"], "null": 1.0, "chunk_size": 7}
    run(path := tmp_path / "study", **options)
    options["methods"] = {"c": External(interrupted), "a": "ml", "b": "jeffreys"}
    with pytest.raises(KeyboardInterrupt):
        run(path, **options)
    assert done(path) == 21
    with pytest.warns(brjax.BrjaxWarning, match="only Wald"):
        pd.testing.assert_frame_equal(*(run(own, **options).to_frame() for own in (path, None)))
    with pytest.raises(ValueError, match="differs in: null"):
        run(path, **options | {"null": 3.0})


@pytest.mark.parametrize(("last_call", "third"), [(81, 0), (95, 10)])
def test_an_unfinished_checkpoint_gives_the_fits_that_are_finished(tmp_path, last_call, third):
    def study(path, last_call, sizes=(5, 10, 20), **options):
        calls = itertools.count(1)

        def rate(y, x):
            if next(calls) == last_call:
                raise KeyboardInterrupt
            return 1 / y.mean(), 1 / y.mean() / len(y) ** 0.5

        grid = brjax.grid(lambda n: {"n": n}, n=sizes)
        return run(path, methods={"a": External(rate)}, scenarios=grid, chunk_size=10, **options)

    with pytest.raises(KeyboardInterrupt):
        study(path := tmp_path / "study", 1)
    with pytest.raises(ValueError, match="no fit yet"):
        brjax.Study.load(path)
    with pytest.raises(KeyboardInterrupt):
        study(path, last_call)
    with pytest.warns(brjax.BrjaxWarning, match=rf"unfinished.*\(20, 'a'\) has {third}"):
        loaded = pickle.loads(pickle.dumps(brjax.Study.load(path)))
    expected = study(None, None, (5, 10)).table()
    if third:
        begun = study(None, None, (20,), replicates=third).table()
        expected = pd.concat([expected.assign(unfinished=0), begun.assign(unfinished=40 - third)])
    pd.testing.assert_frame_equal(loaded.table(), expected)
    assert len(loaded.to_frame()) == 80 + third
    assert ("unfinished" in loaded.to_latex()) == bool(third)


def test_plots_of_an_interrupted_growth_show_each_method_where_it_has_fits(tmp_path):
    def interrupted(y, x):
        if len(y) == 10:
            raise KeyboardInterrupt
        return 1 / y.mean(), None

    grid = brjax.grid(lambda n: {"n": n}, n=[5, 10])
    run(path := tmp_path / "study", methods={"a": "ml"}, scenarios=grid, replicates=30)
    with pytest.raises(KeyboardInterrupt):
        run(path, methods={"new": External(interrupted), "a": "ml"}, scenarios=grid)
    with pytest.warns(brjax.BrjaxWarning, match="unfinished"):
        loaded = brjax.Study.load(path)
    points = loaded.plot()
    assert [len(bars[0].get_xdata()) for bars in points.axes[0].containers] == [1, 2]
    for figure in (points, loaded.plot(kind="lines", col="parameter")):
        labels = [text.get_text() for text in figure.legends[0].get_texts()]
        assert labels == ["new", "a (up to 10 unfinished)"]


def trimmed(limit):
    return lambda y, x: jnp.minimum(1 / y.mean(), limit)


def capped(limit):
    settings = {"limit": limit}
    return External(lambda y, x: (min(1 / y.mean(), settings["limit"]), None))


def failing(limit):
    return External(lambda y, x: (1 / y.mean() if y.mean() > 1 / limit else np.nan, None))


EDITS = {
    "bounds": lambda limit: {
        "model": brjax.Model(
            exponential_loglik, quantile=exponential_quantile, bounds=(None, limit)
        )
    },
    "estimand": lambda limit: {"estimands": {"e": lambda rate: jnp.minimum(rate, limit)}},
    "function": lambda limit: {"methods": {"a": trimmed(limit)}},
    "external": lambda limit: {"methods": {"a": capped(limit)}},
    "mended": lambda limit: {"methods": {"a": failing(limit)}},
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.filterwarnings("ignore:.*failed on")
def test_an_edit_that_changes_few_fits_is_refused(tmp_path, edit):
    options = {"methods": {"a": "ml"}, "chunk_size": 10}
    first = run(path := tmp_path / "study", **options | EDITS[edit](3.3))
    edited = run(**options | EDITS[edit](50.0))
    assert 0 < 1 - np.isclose(first.estimates, edited.estimates).all(1).mean() < 0.2
    with pytest.raises(ValueError, match="different study"):
        run(path, **options | EDITS[edit](50.0))


def test_an_edit_is_not_given_the_fits_of_an_earlier_release(tmp_path):
    path = shutil.copy(ROOT / "tests/values/study-1.checkpoint", tmp_path)
    with pytest.warns(brjax.BrjaxWarning, match="come out differently"):
        resumed = run(path, **EDITS["bounds"](3.3))
    pd.testing.assert_frame_equal(resumed.table(), run(**EDITS["bounds"](3.3)).table())


def test_a_function_with_its_own_random_numbers_is_reused_only_if_it_is_the_same(tmp_path):
    def noisy(scale):
        rng = np.random.default_rng(0)
        return {"a": External(lambda y, x: (1 / y.mean() + scale * rng.normal(), None))}

    first = run(path := tmp_path / "study", methods=(used := noisy(0.1))).estimates
    for same in (used, noisy(0.1)):
        pd.testing.assert_frame_equal(run(path, methods=same).estimates, first)
    with pytest.raises(ValueError, match="different study"):
        run(path, methods=noisy(5.0))


def test_another_process_knows_the_same_work(tmp_path):
    code = """
import jax, sys
jax.config.update("jax_enable_x64", True)
from tests.studies.test_checkpoint import capped, run, trimmed
methods = {"a": "ml", "b": trimmed(3.0), "c": capped(3.0)}
print(run(sys.argv[1], methods=methods, chunk_size=int(sys.argv[2]))._records[0].works)
"""
    first, second = (python(code, tmp_path / f"{size}", size) for size in (10, 40))
    assert (works := output_of(first)) == output_of(second)
    assert works.count(":") == 3
