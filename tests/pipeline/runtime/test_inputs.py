"""Inputs that change during a run, and what is told of doubtful ones."""

import json
import shutil

import numpy as np
import pytest
import zarr

import clearstack
from clearstack.settings.verbs import Denoise, Fuse
from clearstack.storage.model.errors import FileError
from clearstack.storage.outputs.stamps import stamp_in
from commands import convert, outcomes, run, summary, while_finishing, write_job
from scenes import save_level

CHAIN = '[[steps]]\ndo = "deflicker"'


@pytest.fixture
def frames(tmp_path):
    return convert(save_level(tmp_path / "a.npy", 60, frames=3), tmp_path / "frames")


def add_a_frame(frames):
    shutil.copy(frames / "000000.png", frames / "000003.png")


def start_a_frame(frames):
    (frames / "000003.png").touch()


def rewrite_a_frame(frames):
    shutil.copy(frames / "000000.png", frames / "000001.png")


def remove_a_frame(frames):
    (frames / "000002.png").unlink()


@pytest.mark.parametrize("change", [add_a_frame, start_a_frame, rewrite_a_frame, remove_a_frame])
@pytest.mark.parametrize("way", ["convert", "denoise", "pattern", "chain"])
def test_a_folder_that_changes_gives_no_output(frames, monkeypatch, change, way):
    while_finishing(monkeypatch, lambda: change(frames))
    target = frames.with_name("out.npy")
    if way == "chain":
        assert outcomes(write_job(frames.parent, ["frames"], "out.npy", step=CHAIN)) == ["waiting"]
    else:
        source = frames / "*.png" if way == "pattern" else frames
        with pytest.raises(FileError, match="during the run"):
            convert(source, target, {"denoise": Denoise, "pattern": Fuse}.get(way), preset="fast")
    assert not target.exists()


def test_a_new_file_that_is_no_frame_is_no_change(frames, monkeypatch):
    while_finishing(monkeypatch, lambda: (frames / "scanner.log").write_text("done"))
    assert len(np.load(convert(frames, frames / "out.npy"))) == 3


def test_the_work_is_kept_while_an_input_is_only_away(frames, monkeypatch):
    words = "denoise", frames, frames.with_name("out.npy"), "--preset", "fast"
    while_finishing(monkeypatch, lambda: frames.rename(frames.with_name("unmounted")))
    with pytest.raises(FileError, match="went away"):
        convert(*words[1:3], Denoise, preset="fast")
    frames.with_name("unmounted").rename(frames)
    assert summary(*words)["tiles_reused"] == 1


@pytest.fixture
def half_copied(tmp_path):
    values = np.load(save_level(tmp_path / "a.npy", 60, frames=4))
    zarr.create_array(tmp_path / "in.zarr", data=values, chunks=(2, 24, 32))
    (tmp_path / "in.zarr/c/1/0/0").unlink()
    return tmp_path / "in.zarr"


@pytest.mark.parametrize("way", ["convert", "denoise", "chain"])
def test_a_warning_is_on_the_screen_in_the_json_the_report_and_the_record(half_copied, way):
    target, report = half_copied.with_name("out.tif"), half_copied.with_name("page.html")
    words = {
        "convert": ("convert", half_copied, target),
        "denoise": ("denoise", half_copied, target, "--preset", "fast", "--report", report),
        "chain": ("run", write_job(target.parent, ["in.zarr"], target, f'report = "{report}"', CHAIN)),
    }[way]
    done = run(*words, "--quiet", "--json")
    told = json.loads(done.stdout)
    told = told["inputs"][0] if way == "chain" else told
    (warning,) = told["warnings"]
    assert "1 of 2 chunks" in warning
    assert done.stderr == f"warning: {warning}\n"
    assert warning in told["notes"]
    assert {key: stamp_in(target)[key] for key in ("notes", "warnings")}.items() <= told.items()
    assert way == "convert" or "1 of 2 chunks" in report.read_text()


def test_what_only_looks_at_an_input_warns_too(half_copied):
    job = write_job(half_copied.parent, ["in.zarr", "*.mov"], "out.npy")
    planned = clearstack.run(job, dry_run=True)
    assert planned["notes"] == ["no input matches *.mov"]
    assert planned["inputs"][0]["warnings"] == summary("inspect", half_copied)["warnings"] != []
    with pytest.warns(UserWarning, match="chunks"):
        clearstack.open(half_copied)
