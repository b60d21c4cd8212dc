"""A new owner or mount point redoes nothing, and a change of content does."""

import json
import os
import shutil

import h5py
import numpy as np
import pytest

import clearstack
from clearstack.jobs import freshness
from commands import chown_all, convert, outcomes, overwrite_in_secret, tree, while_finishing, write_job
from scenes import save_level

STEPS = """do = "deblur"
psf = "psf.npy"
sigma = 5
[[steps]]
do = "denoise"
method = "cawf"
mask = "mask.npy"
error_map = "{stem}.tif"
"""


@pytest.fixture
def project(tmp_path):
    """A job that reads an input, a file behind a link in it, a PSF and a mask."""
    project = tmp_path / "project"
    data = save_level(project / "data.npy", 60)
    with h5py.File(project / "data.h5", "w") as file:
        file["image"] = np.load(data)
    with h5py.File(project / "master.h5", "w") as file:
        file["scan"] = h5py.ExternalLink("data.h5", "/image")
    np.save(project / "mask.npy", np.zeros(np.load(data).shape[1:], np.uint8))
    np.save(project / "psf.npy", np.ones((3, 3)))
    write_job(project, ["master.h5:/scan", "data.npy"], "out/{stem}.npy", 'report = "{stem}.html"', STEPS)
    return project


def read_no_content(monkeypatch):
    monkeypatch.delattr(freshness, "identity")


def test_a_new_owner_and_a_new_place_redo_nothing(project, monkeypatch):
    assert outcomes(project / "job.toml") == ["done"] * 2
    chown_all(project)
    before = tree(project)
    assert (clearstack.run(project / "job.toml", dry_run=True)["skipped"], tree(project)) == (2, before)
    published = (project / "out/.data.npy.clearstack").stat().st_mtime_ns
    assert outcomes(project / "job.toml") == ["skipped"] * 2
    moved = project.rename(project.with_name("moved"))
    assert outcomes(moved / "job.toml") == ["skipped"] * 2
    assert (moved / "out/.data.npy.clearstack").stat().st_mtime_ns == published
    read_no_content(monkeypatch)
    assert outcomes(moved / "job.toml") == ["skipped"] * 2


@pytest.mark.parametrize(
    ("name", "then"),
    [("data.npy", ["skipped", "done"]), ("data.h5", ["done", "skipped"]), ("mask.npy", ["done", "done"])],
)
def test_a_write_that_keeps_the_size_and_the_time_is_seen_in_a_copy_of_the_project(project, name, then):
    outcomes(project / "job.toml")
    copy = shutil.copytree(project, project.with_name("copy"))
    overwrite_in_secret(copy / name, (copy / name).stat().st_size - 1, b"\xff")
    assert outcomes(copy / "job.toml") == then


def test_an_input_that_alone_is_mounted_elsewhere_keeps_its_result(tmp_path):
    save_level(tmp_path / "old/a.npy", 60)
    outcomes(write_job(tmp_path, ["old/*"], "{name}"))
    (tmp_path / "old").rename(tmp_path / "new")
    assert outcomes(job := write_job(tmp_path, ["new/*"], "{name}")) == ["skipped"]
    save_level(tmp_path / "new/a.npy", 100)
    assert outcomes(job) == ["done"]


def test_two_inputs_of_one_name_size_and_time_are_not_taken_for_one(tmp_path):
    for day, level in (("m", 60), ("t", 200)):
        os.utime(save_level(tmp_path / day / "a.npy", level), (0, 0))
    outcomes(write_job(tmp_path, ["m/*"], "{name}"))
    assert "another input" in outcomes(write_job(tmp_path, ["t/*"], "{name}"))[0]


def test_a_receipt_of_format_2_counts_and_then_outlasts_a_new_owner(project):
    outcomes(job := project / "job.toml")
    for path in project.rglob(".*.clearstack"):
        receipt = json.loads(path.read_text())
        del receipt["outputs"][""][0]["essence"]
        path.write_text(json.dumps(receipt | {"format": 2}))
    assert outcomes(job) == ["skipped"] * 2
    chown_all(project)
    assert outcomes(job) == ["skipped"] * 2


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(("rewritten", "reused"), [(False, 1), (True, 0)])
def test_unfinished_work_outlasts_a_new_owner_and_a_new_place(tmp_path, monkeypatch, rewritten, reused):
    source = save_level(tmp_path / "here/a.npy", 60)
    job = write_job(source.parent, ["a.npy"], "out.npy", step='[cluster]\nscratch = "scratch"')
    with monkeypatch.context() as patch:
        while_finishing(patch, interrupt)
        with pytest.raises(KeyboardInterrupt):
            outcomes(job)
    chown_all(tmp_path)
    if rewritten:
        overwrite_in_secret(source, 1000, b"\xff")
    there = source.parent.rename(tmp_path / "there")
    assert clearstack.run(there / "job.toml")["inputs"][0]["tiles_reused"] == reused
    assert not list((there / "scratch").iterdir())


@pytest.mark.parametrize(("rewritten", "status"), [(False, "done"), (True, "waiting")])
def test_a_new_owner_during_a_run_is_no_change(tmp_path, monkeypatch, rewritten, status):
    source = save_level(tmp_path / "a.npy", 60)
    while_finishing(
        monkeypatch, lambda: overwrite_in_secret(source, 1000, b"\xff") if rewritten else chown_all(tmp_path)
    )
    assert outcomes(write_job(tmp_path, ["a.npy"], "out.npy")) == [status]


def test_dicom_has_the_same_uids_after_a_new_owner_and_a_new_place(tmp_path):
    source = save_level(tmp_path / "here/a.npy", 60, frames=1)
    first = convert(source, tmp_path / "first.dcm").read_bytes()
    chown_all(tmp_path)
    there = source.parent.rename(tmp_path / "there")
    assert convert(there / "a.npy", tmp_path / "second.dcm").read_bytes() == first
