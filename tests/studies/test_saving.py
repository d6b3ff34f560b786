"""Saving a checkpoint survives a file system's faults."""

from pathlib import Path

import pytest

import brjax
import brjax.sklearn
from brjax import BrjaxWarning
from brjax.studies import checkpoint
from tests.common import EXPONENTIAL


def study(path):
    return brjax.study(
        EXPONENTIAL, 1.0, n=5, methods=["ml"], replicates=20, seed=0, checkpoint=path
    )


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


def test_a_second_writer_in_the_middle_of_a_save_does_no_harm(tmp_path, monkeypatch):
    path, sync = tmp_path / "study", checkpoint.os.fsync

    def interrupted(descriptor):
        monkeypatch.setattr(checkpoint.os, "fsync", sync)
        study(path)

    monkeypatch.setattr(checkpoint.os, "fsync", interrupted)
    assert study(path).estimates.equals(brjax.Study.load(path).estimates)
