"""Saving a checkpoint survives a file system's faults."""

from pathlib import Path

import pandas as pd
import pytest

import brjax
import brjax.sklearn
from brjax import BrjaxWarning
from brjax.studies import checkpoint
from tests.common import EXPONENTIAL, python


def study(path, **options):
    defaults = {"n": 5, "methods": ["ml"], "replicates": 20, "seed": 0}
    return brjax.study(EXPONENTIAL, 1.0, checkpoint=path, **defaults | options)


def during_the_first_save(monkeypatch, action):
    sync = checkpoint.os.fsync

    def interrupted(descriptor):
        monkeypatch.setattr(checkpoint.os, "fsync", sync)
        action()

    monkeypatch.setattr(checkpoint.os, "fsync", interrupted)


def test_a_checkpoint_makes_its_folder_and_outlives_a_failed_rename(tmp_path, monkeypatch):
    path, rename, calls = tmp_path / "new" / "folder" / "study", Path.replace, []

    def held_once(self, target):
        calls.append(self)
        if len(calls) == 1:
            raise PermissionError("in use")
        return rename(self, target)

    monkeypatch.setattr(Path, "replace", held_once)
    with pytest.warns(BrjaxWarning, match="not saved.*goes on"):
        found = study(path)
    assert brjax.Study.load(path).estimates.equals(found.estimates)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("replicates", [10, 20, 30])
def test_of_two_writers_the_file_keeps_the_one_with_more_fits(tmp_path, monkeypatch, replicates):
    path = tmp_path / "study"
    during_the_first_save(monkeypatch, lambda: study(path, replicates=replicates))
    estimates, stored = study(path).estimates, brjax.Study.load(path).estimates
    assert len(stored) == max(20, replicates)
    pd.testing.assert_frame_equal(stored[:20], estimates)


@pytest.mark.parametrize(
    "intrude",
    [
        lambda path: study(path, seed=1),
        lambda path: study(path, n=6),
        lambda path: study(path, methods=["mean"]),
        lambda path: path.write_text("my notes"),
    ],
    ids=["seed", "data", "method", "notes"],
)
def test_a_file_that_appears_during_a_study_is_not_overwritten(tmp_path, monkeypatch, intrude):
    path, written = tmp_path / "study", []
    during_the_first_save(monkeypatch, lambda: (intrude(path), written.append(path.read_bytes())))
    with pytest.warns(BrjaxWarning, match="another (study|file)"):
        assert len(study(path).estimates) == 20
    assert [file.read_bytes() for file in tmp_path.iterdir()] == written


def test_a_checkpoint_is_saved_through_a_link(tmp_path):
    (link := tmp_path / "link").symlink_to(target := tmp_path / "study")
    assert study(link).estimates.equals(brjax.Study.load(target).estimates)


PAUSED_IN_A_SAVE = """
import os, pathlib, sys, time
from brjax.studies import checkpoint
os.fsync = lambda descriptor: (print(flush=True), time.sleep(600))
checkpoint.write(pathlib.Path(sys.argv[1]), {}, [])
"""


def test_a_partial_file_is_removed_once_its_writer_is_dead_and_other_files_stay(tmp_path):
    study(path := tmp_path / "study[1]")
    for name in ("partial", "old.partial", "20260131.partial", "b.0123abcd.partial"):
        (tmp_path / f"{path.name}.{name}").write_text("my notes")
    before, writer = set(tmp_path.iterdir()), python(PAUSED_IN_A_SAVE, path)
    try:
        assert writer.stdout.readline(), writer.stderr.read()
        study(path)
        assert len(set(tmp_path.iterdir()) - before) == 1
    finally:
        writer.kill()
        writer.communicate()
    study(path)
    assert set(tmp_path.iterdir()) == before
