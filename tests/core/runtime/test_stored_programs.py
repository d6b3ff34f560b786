"""The folder of stored programs."""

import errno
import io
import os
import pickle
import stat

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import serialize_executable

import brjax
from brjax.core.runtime import compiled, fingerprints, partial_files, programs, store
from tests import pairs
from tests.common import LOGIT, logistic_data, output_of, python

pytestmark = pytest.mark.compiled
Y = np.linspace(0.2, 2, 8)
SCALE = 1.0


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("BRJAX_CACHE_DIR", str(tmp_path / "programs"))
    compiled._program.cache_clear()
    return tmp_path / "programs"


@pytest.fixture
def compilations(monkeypatch):
    """The options of each, as it happens."""
    programs.compiler_options(), programs.compiler_options(True)
    seen, compile_ = [], jax.stages.Lowered.compile
    monkeypatch.setattr(
        jax.stages.Lowered,
        "compile",
        lambda self, options: seen.append(options) or compile_(self, options),
    )
    return seen


def anew(function, *arrays):
    """As a new process would call it."""
    compiled._program.cache_clear()
    return np.asarray(compiled.call_compiled(function, (), *arrays))


def doubled(a):
    return 2 * a


LATER = """
import sys, jax, numpy as np, brjax
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
data = brjax.datasets.load("culcita").iloc[-int(sys.argv[1]) :]
result = brjax.glmm(f"predation ~ {sys.argv[2]} + (1 | block)", data, family="binomial")
result.summary()
print(result.llf, sum(name.startswith("/jax/core/compile") for name in events))
"""


def test_a_later_process_traces_and_compiles_nothing_for_similar_data(folder):
    llf, events = output_of(python(LATER, 80, "treatment")).split()
    assert float(llf) == pytest.approx(-30.1522, abs=1e-3)  # glmer's, by quadrature
    assert int(events) > 0
    assert output_of(python(LATER, 80, "treatment")).split() == [llf, "0"]
    fewer, events = output_of(python(LATER, 77, "C(treatment)")).split()
    assert (float(fewer) > float(llf), events) == (True, "0")
    assert all(
        stat.S_IMODE(path.stat().st_mode) & 0o77 == 0 for path in (folder, *folder.iterdir())
    )


def test_a_stored_program_can_call_lapack_in_a_process_that_has_not():
    code = """
import jax, numpy as np
from brjax.core.runtime import compiled
from brjax.core.runtime import fingerprints
fingerprints._OWN_PACKAGES += ("__main__",)
def root(a):
    print("traced")
    return jax.numpy.linalg.cholesky(a)
print(compiled.call_compiled(root, (), 4 * np.eye(2))[0, 0])
"""
    assert [output_of(python(code)).split() for _ in range(2)] == [["traced", "2.0"], ["2.0"]]


def test_a_users_function_is_compiled_again_only_if_it_changed(compilations):
    for scale, total in ((2.0, 1), (2.0, 1), (2 + 1e-15, 2), (3.0, 3), (2.0, 3)):
        np.testing.assert_array_equal(anew(lambda a, scale=scale: scale * a, Y), scale * Y)
        assert len(compilations) == total
    for which in (0, 1):
        found = anew(lambda *both, which=which: 2 * both[which], Y, -Y)
        np.testing.assert_array_equal(found, 2 * (Y, -Y)[which])


def test_a_changed_global_is_seen_within_a_process(monkeypatch):
    model = brjax.Model(lambda mean, y, x: -((SCALE * y - mean) ** 2) / 2)
    for scale in (1.0, 3.0):
        monkeypatch.setitem(globals(), "SCALE", scale)
        assert brjax.fit(model, Y, init=0.0).params == pytest.approx(scale * Y.mean())


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "in a jit"])
def test_arrays_that_a_function_closes_over_are_not_stored(wrap, folder, rng):
    for data in rng.normal(size=(2, 8)):
        np.testing.assert_allclose(anew(wrap(lambda a, data=data: a * data), Y), Y * data)
        stored = b"".join(path.read_bytes() for path in folder.glob("*"))
        assert not any(value.tobytes() in stored for value in (*data, *Y[1:-1]))


def test_a_function_that_calls_back_is_not_stored(folder):
    assert anew(lambda a: jax.pure_callback(np.sum, a[0], a), Y) == pytest.approx(Y.sum())
    assert not folder.exists()


@pytest.mark.parametrize(
    "damage",
    [
        lambda path, other: path.write_bytes(path.read_bytes()[:-100]),
        lambda path, other: path.write_bytes(b""),
        lambda path, other: path.write_bytes(path.read_bytes().replace(b"\0\0", b"\0\1", 1)),
        lambda path, other: path.write_bytes(other.read_bytes()),
        lambda path, other: path.chmod(0o666),
        lambda path, other: path.parent.chmod(0o777),
        lambda path, other: (path.unlink(), path.mkdir()),
    ],
    ids=["cut", "empty", "changed", "another's", "open file", "open folder", "a folder"],
)
def test_a_bad_entry_costs_a_compilation(damage, folder, compilations):
    anew(doubled, Y)
    (path,) = folder.iterdir()
    anew(jnp.sin, Y)
    damage(path, next(other for other in folder.iterdir() if other != path))
    np.testing.assert_array_equal(anew(doubled, Y), 2 * Y)
    assert len(compilations) == 3


def test_code_from_jaxs_own_cache_is_not_stored(tmp_path, folder):
    code = """
import os, sys, jax, numpy as np
from brjax.core.runtime import compiled
for folder in sys.argv[1:]:
    os.environ["BRJAX_CACHE_DIR"] = folder
    jax.clear_caches()
    print(compiled.call_compiled(jax.numpy.cumsum, (), np.arange(5.0))[-1])
"""
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    second = tmp_path / "second"
    assert output_of(python(code, folder, second, second, **cache)).split() == ["10.0"] * 3
    assert [len(list(each.glob("*"))) for each in (folder, second)] == [1, 0]


def with_parts_missing(content):
    """Serialise the loaded code again, as happens to code from JAX's own cache."""
    code, *others = pickle.loads(content)
    unloaded = serialize_executable._JaxPjrtUnpickler(
        io.BytesIO(code), jax.devices()[0].client
    ).load()
    serialize_executable._JaxPjrtPickler(again := io.BytesIO()).dump(unloaded)
    return pickle.dumps((again.getvalue(), *others))


@pytest.mark.parametrize("is_writable", [True, False])
@pytest.mark.parametrize(
    "spoil",
    [
        with_parts_missing,
        lambda content: content[:-20],
        lambda content: pickle.dumps((b"no code", *pickle.loads(content)[1:])),
    ],
    ids=["parts missing", "cut", "no code"],
)
def test_an_entry_that_was_stored_spoilt_is_compiled_again(
    spoil, is_writable, folder, compilations, monkeypatch
):
    def refuse(*_):
        raise OSError(errno.EROFS, "Read-only file system")

    many = np.arange(1e6)  # so that JAX returns before the program has run
    anew(doubled, many)
    (path,) = folder.iterdir()
    store.write(path.stem, spoil(store.read(path.stem)))
    if not is_writable:
        monkeypatch.setattr(os, "unlink", refuse)
        monkeypatch.setattr(os, "replace", refuse)
    for _ in range(2):
        np.testing.assert_array_equal(anew(doubled, many), 2 * many)
    assert len(compilations) == (2 if is_writable else 3)


def test_an_abandoned_partial_file_is_removed_and_one_being_written_stays(folder):
    folder.mkdir(0o700)
    for name in ("partial-ab_d0123.brjax", "partial-notes.txt"):
        (folder / name).write_text("half")
    with partial_files.replacing(folder / "other.brjax", folder / "partial-0123abcd.brjax"):
        anew(doubled, Y)
        left = {path.name for path in folder.glob("partial*")}
    assert left == {"partial-notes.txt", "partial-0123abcd.brjax"}


def test_a_folder_that_cannot_be_written_costs_only_time(folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    folder.write_text("a file")
    np.testing.assert_array_equal(anew(doubled, Y), 2 * Y)
    folder.unlink()
    monkeypatch.setattr(os, "replace", full)
    np.testing.assert_array_equal(anew(doubled, Y), 2 * Y)
    assert not list(folder.iterdir())


def test_off_stores_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("BRJAX_CACHE_DIR", "off")
    anew(doubled, Y)
    assert not list(tmp_path.iterdir())


def test_the_entries_used_longest_ago_make_room_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(store, "MAX_BYTES", 4500)
    for age, key in enumerate("abcd"):
        store.write(key, bytes(1000))
        os.utime(folder / f"{key}.brjax", (age, age))
    (folder / "notes.txt").write_bytes(bytes(9000))
    store.read("a")
    store.write("e", bytes(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "e", "notes"]


def test_the_key_covers_the_surroundings(monkeypatch):
    keys = [fingerprints.store_key(b"")]
    with jax.enable_x64(False):
        keys.append(fingerprints.store_key(b""))
    for change in (
        (fingerprints, "IMPORTED_SOURCE", "edited"),
        (fingerprints, "_processor", lambda: "another"),
        (jax, "__version__", "9"),
    ):
        monkeypatch.setattr(*change)
        keys.append(fingerprints.store_key(b""))
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert len({*keys, fingerprints.store_key(b"")}) == 6


def test_only_brjaxs_own_code_is_described_by_its_name():
    powers = [brjax.methods.Jeffreys(power) for power in (0.5, 0.5, 1.0)]
    first, same, other = (fingerprints.describe((LOGIT, method)) for method in powers)
    assert first == same != other
    for code in (doubled, lambda a: a, jnp.exp, eqx.Partial(doubled)):
        assert fingerprints.describe(brjax.methods.Penalised(code)) is None


@pytest.mark.parametrize("name", sorted(set(pairs.CASES) - {"Distribution", "GaussianClusters"}))
def test_a_built_in_models_program_is_found_without_tracing(name):
    settings = pairs.CASES[name].model, *map(brjax.core.method.resolve, pairs.METHODS.values())
    call, _ = compiled._split(brjax.fit, settings, ())
    assert compiled._program(call, ()).get()._description is not None


def test_several_processes_can_share_the_folder(folder):
    code = "import brjax; print(brjax.glm('y ~ 1', {'y': [1, 3]}, family='poisson').llf)"
    running = [python(code) for _ in range(4)]
    assert len({*map(output_of, running), output_of(python(code))}) == 1
    assert len(list(folder.iterdir())) == 1


def test_a_fit_is_compiled_once_and_repeats_every_digit(compilations, rng):
    y, x = logistic_data(rng, 40, 3)
    fits = [brjax.fit(LOGIT, y, x, method="mean").params["beta"].tolist() for _ in range(400)]
    assert len(compilations) == len(set(map(tuple, fits))) == 1
