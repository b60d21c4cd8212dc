"""What a job may replace, and what it takes for an input."""

import hashlib
import json
import os
import shutil
import time

import h5py
import numpy as np
import pytest

import clearstack
from clearstack.storage.outputs import publishing
from commands import convert, outcomes, start, tree, wait_for, write_job
from scenes import save_level

WITH_ALL = {
    "top": 'report = "{stem}.html"',
    "step": 'do = "denoise"\nmethod = "cawf"\nerror_map = "{stem}.tif"',
}


def level_of(path):
    return round(np.load(convert(path, path.parent / "read.npy", overwrite=True)).mean(), -1)


@pytest.mark.parametrize("output", ["{stem}.npy", "{stem}.zarr", "{stem}", "all.h5:/{stem}"])
def test_a_result_gives_way_only_to_the_same_input(tmp_path, output):
    job = write_job(tmp_path, ["incoming/*/*.npy"], output)
    monday = save_level(tmp_path / "incoming/monday/C1.npy", 60)
    assert outcomes(job) == ["done"]
    save_level(monday, 100)
    assert outcomes(job) == ["done"]
    monday.unlink()
    save_level(tmp_path / "incoming/tuesday/C1.npy", 200)
    before = tree(tmp_path)
    assert f"made from another input, {monday}" in outcomes(job)[0]
    assert tree(tmp_path) == before
    assert outcomes(write_job(tmp_path, ["incoming/*/*.npy"], output, "overwrite = true")) == ["done"]


def test_a_link_that_points_elsewhere_is_another_input(tmp_path):
    job, latest = write_job(tmp_path, ["latest.npy"], "out.npy"), tmp_path / "latest.npy"
    latest.symlink_to(save_level(tmp_path / "monday.npy", 60))
    outcomes(job)
    latest.unlink()
    latest.symlink_to(save_level(tmp_path / "tuesday.npy", 200))
    assert "another input" in outcomes(job)[0]


def test_another_job_s_result_is_kept_and_a_renamed_or_moved_job_keeps_its_own(tmp_path):
    save_level((project := tmp_path / "project") / "a.npy", 60)
    outcomes(first := write_job(project, ["a.npy"], "out.npy"))
    second = write_job(project, ["a.npy"], "out.npy", step="strength = 2", name="second.toml")
    assert "another job" in outcomes(second)[0]
    first.unlink()
    assert outcomes(second) == ["done"]
    shutil.copytree(project, tmp_path / "copy", copy_function=shutil.copyfile)
    assert outcomes(tmp_path / "copy/second.toml") == ["done"]


def test_an_edit_that_keeps_the_size_and_the_time_is_seen(tmp_path):
    job, source = write_job(tmp_path, ["a.npy"], "out.npy"), save_level(tmp_path / "a.npy", 60)
    outcomes(job)
    status = (output := tmp_path / "out.npy").stat()
    np.load(output, mmap_mode="r+")[0] = 0
    os.utime(output, ns=(status.st_atime_ns, status.st_mtime_ns))
    save_level(source, 100)
    assert "was edited" in outcomes(job)[0]


def test_each_dataset_has_its_own_proof(tmp_path):
    for name in "abc":
        save_level(tmp_path / f"{name}.npy", 60)
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file["b"] = np.arange(5)
    job = write_job(tmp_path, ["*.npy"], "all.h5:/{stem}")
    refusal = outcomes(job)[1]
    assert "no receipt proves" in refusal
    assert outcomes(job) == ["skipped", refusal, "skipped"]
    with h5py.File(tmp_path / "all.h5", "a") as file:
        assert file["b"].shape == (5,)
        file["c"][0] = 0
    save_level(tmp_path / "a.npy", 100)
    first, _, third = outcomes(job)
    assert (first, "was edited" in third) == ("done", True)


@pytest.mark.parametrize("name", ["a.html", "a.tif"])
def test_the_report_and_the_error_map_have_their_own_proofs(tmp_path, name):
    job, source = write_job(tmp_path, ["a.npy"], "out.npy", **WITH_ALL), save_level(tmp_path / "a.npy", 60)
    outcomes(job)
    save_level(source, 100)
    assert outcomes(job) == ["done"]
    (tmp_path / name).write_text("mine")
    assert outcomes(job) == ["skipped"]
    save_level(source, 200)
    before = tree(tmp_path)
    assert f"{name} was edited" in outcomes(job)[0]
    assert tree(tmp_path) == before


def test_a_killed_job_has_no_claim_on_what_comes_later(tmp_path):
    save_level(tmp_path / "a.npy", 60, frames=400)
    process = start("run", job := write_job(tmp_path, ["a.npy"], "out.npy"))
    wait_for((tmp_path / "out.npy.clearstack-partial").exists, process)
    process.kill()
    process.communicate()
    (tmp_path / "out.npy").write_text("mine")
    assert "no receipt proves" in outcomes(job)[0]
    assert (tmp_path / "out.npy").read_text() == "mine"


@pytest.mark.parametrize(("published", "then"), [(False, "done"), (True, "skipped")])
def test_a_job_that_is_stopped_as_it_publishes_goes_on(tmp_path, monkeypatch, published, then):
    def stopped(*given):
        if published:
            publish(*given)
        raise KeyboardInterrupt

    job, source = write_job(tmp_path, ["a.npy"], "out.npy"), save_level(tmp_path / "a.npy", 60)
    outcomes(job)
    save_level(source, 100)
    publish = publishing.publish
    with monkeypatch.context() as patch:
        patch.setattr(publishing, "publish", stopped)
        with pytest.raises(KeyboardInterrupt):
            outcomes(job)
    assert (outcomes(job), level_of(tmp_path / "out.npy")) == ([then], 100)
    assert not list(tmp_path.glob("*.clearstack-*"))


def test_an_output_that_still_bears_the_mark_of_publishing_is_made_again(tmp_path):
    save_level(tmp_path / "a.npy", 60)
    outcomes(job := write_job(tmp_path, ["a.npy"], "out.zarr"))
    (tmp_path / "out.zarr/.clearstack-publishing").touch()
    assert (outcomes(job), level_of(tmp_path / "out.zarr")) == (["done"], 60)


def test_a_receipt_that_is_damaged_or_of_a_later_format_proves_nothing(tmp_path):
    job = write_job(tmp_path, ["a.npy"], "out.npy")
    save_level(tmp_path / "a.npy", 60)
    outcomes(job)
    for text, cause in (("", "no receipt"), ("[1]", "no receipt"), ('{"format": 4}', "later Clearstack")):
        (tmp_path / ".out.npy.clearstack").write_text(text)
        assert cause in outcomes(job)[0]


@pytest.mark.parametrize(
    ("pattern", "output"),
    [
        ("*.npy", "{stem}_clean.npy"),
        ("d*/*", "data/{stem}_clean"),
        ("**/*.[np]*", "clean/{stem}"),
        ("d*/*", "data/clean/{name}"),
    ],
)
def test_a_job_never_takes_its_own_outputs_for_inputs(tmp_path, pattern, output):
    source = save_level(tmp_path / ("data/a.npy" if "/" in pattern else "a.npy"), 60)
    job = write_job(tmp_path, [pattern], output)
    assert (outcomes(job), outcomes(job)) == (["done"], ["skipped"])
    source.unlink()
    assert outcomes(job) == []


def test_a_job_takes_another_job_s_outputs(tmp_path):
    save_level(tmp_path / "a.npy", 60)
    outcomes(write_job(tmp_path, ["a.npy"], "{stem}_clean.npy"))
    assert outcomes(write_job(tmp_path, ["*_clean.npy"], "{stem}_clean.npy", name="next.toml")) == ["done"]


def test_an_output_inside_its_input_folder_leaves_that_unchanged(tmp_path):
    convert(save_level(tmp_path / "a.npy", 60), tmp_path / "scan")
    job = write_job(tmp_path, ["scan"], "{name}/clean.nii")
    assert (outcomes(job), outcomes(job)) == (["done"], ["skipped"])


@pytest.mark.parametrize("linked", [False, True])
def test_no_input_of_the_job_is_replaced_for_another(tmp_path, linked):
    save_level(tmp_path / "a.npy", 60)
    mine = save_level(tmp_path / ("b.npy" if linked else "a_clean.npy"), 200)
    if linked:
        (tmp_path / "a_clean.npy").symlink_to(mine)
    before = mine.read_bytes()
    job = write_job(tmp_path, ["a.npy", mine.name], "{stem}_clean.npy", "overwrite = true")
    first, second = outcomes(job)
    assert ("is or holds an input" in first, second, mine.read_bytes()) == (True, "done", before)


def test_names_that_lead_to_one_file_clash(tmp_path):
    for name in "ab":
        save_level(tmp_path / f"raw/{name}.npy", 60)
    (tmp_path / "b.npy").symlink_to("a.npy")
    assert ["remove the link" in error for error in outcomes(write_job(tmp_path, ["raw/*"], "{name}"))] == [
        True
    ] * 2


def test_a_change_behind_a_link_in_the_input_is_a_change_of_the_input(tmp_path):
    data = convert(save_level(tmp_path / "a.npy", 60), tmp_path / "data.h5")
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["scan"] = h5py.ExternalLink("data.h5", "/image")
    job = write_job(tmp_path, ["master.h5:/scan"], "out.npy")
    assert (outcomes(job), outcomes(job)) == (["done"], ["skipped"])
    convert(save_level(tmp_path / "a.npy", 200), data, overwrite=True)
    assert (outcomes(job), level_of(tmp_path / "out.npy")) == (["done"], 200)


def as_the_first_release_left_it(output):
    """One receipt of format 1, beside the result."""
    *_, (proof,) = json.loads(output.with_name(f".{output.name}.clearstack").read_text())["outputs"].values()
    for receipt in output.parent.glob(".*.clearstack"):
        receipt.unlink()
    status = output.stat()
    state = f"{output.resolve()}/None{output.name!a} {status.st_size} {status.st_mtime_ns} 0\n"
    receipt = {
        "format": 1,
        "identity": proof["identity"],
        "output": hashlib.sha256(state.encode()).hexdigest(),
    }
    output.with_name(f".{output.name}.clearstack").write_text(json.dumps(receipt))
    for report in output.parent.glob("*.html"):
        report.touch()
    time.sleep(0.02)  # so that what the test writes next is later


@pytest.mark.parametrize("change", ["input", "settings"])
@pytest.mark.parametrize("run_between", [False, True])
def test_a_receipt_of_format_1_still_counts(tmp_path, change, run_between):
    job = write_job(tmp_path, ["raw/*.npy"], "{stem}.npy", **WITH_ALL)
    source = save_level(tmp_path / "raw/a.npy", 60)
    outcomes(job)
    as_the_first_release_left_it(tmp_path / "a.npy")
    before = tree(tmp_path)
    assert (clearstack.run(job, dry_run=True)["skipped"], tree(tmp_path)) == (1, before)
    if run_between:
        assert outcomes(job) == ["skipped"]
    if change == "input":
        save_level(source, 100)
    else:
        job.write_text(job.read_text() + "strength = 2")
    assert (outcomes(job), outcomes(job)) == (["done"], ["skipped"])


@pytest.mark.parametrize(("then", "now"), [("*/a.npy", None), ("monday/*.npy", "tuesday/*.npy")])
def test_a_receipt_of_format_1_gives_no_result_up_to_another_input(tmp_path, then, now):
    monday = save_level(tmp_path / "monday/a.npy", 60)
    outcomes(job := write_job(tmp_path, [then], "{stem}.npy"))
    as_the_first_release_left_it(tmp_path / "a.npy")
    monday.unlink()
    save_level(tmp_path / "tuesday/a.npy", 200)
    if now:
        write_job(tmp_path, [now], "{stem}.npy")
    assert ("no receipt proves" in outcomes(job)[0], level_of(tmp_path / "a.npy")) == (True, 60)


def test_datasets_that_shared_a_receipt_of_format_1_get_their_own_proofs(tmp_path):
    job = write_job(tmp_path, ["*.npy"], "all.h5:/{stem}", 'report = "{stem}.html"')
    for name in "ab":
        save_level(tmp_path / f"{name}.npy", 60)
    outcomes(job)
    as_the_first_release_left_it(tmp_path / "all.h5")
    assert (outcomes(job), outcomes(job)) == (["done", "skipped"], ["skipped"] * 2)


def test_an_output_with_a_receipt_of_format_1_is_no_input(tmp_path):
    source = save_level(tmp_path / "a.npy", 60)
    outcomes(job := write_job(tmp_path, ["*.npy"], "{stem}_clean.npy"))
    as_the_first_release_left_it(tmp_path / "a_clean.npy")
    source.unlink()
    assert outcomes(job) == []


def test_the_receipt_of_a_killed_first_release_proves_nothing(tmp_path):
    save_level(tmp_path / "a.npy", 60)
    (tmp_path / ".out.npy.clearstack").write_text('{"format": 1, "identity": null, "output": null}')
    (tmp_path / "out.npy").write_text("mine")
    assert "no receipt proves" in outcomes(write_job(tmp_path, ["a.npy"], "out.npy"))[0]


@pytest.mark.parametrize("arrives_later", [False, True])
def test_a_receipt_of_format_1_gives_no_result_up_to_another_job(tmp_path, arrives_later):
    monday, tuesday = (
        write_job(tmp_path, [f"{day}/*.npy"], "{stem}.npy", name=f"{day}.toml") for day in "mt"
    )
    save_level(tmp_path / "m/a.npy", 60)
    save_level(tmp_path / "t/a.npy", 200)
    outcomes(monday)
    as_the_first_release_left_it(tmp_path / "a.npy")
    if arrives_later:
        save_level(tmp_path / "t/a.npy", 200)
    else:
        monday.unlink()
    assert "no receipt proves" in outcomes(tuesday)[0]


def test_a_dry_run_tells_what_would_be_refused(tmp_path):
    save_level(tmp_path / "a.npy", 60)
    (tmp_path / "out.npy").write_text("mine")
    (told,) = clearstack.run(write_job(tmp_path, ["a.npy"], "out.npy"), dry_run=True)["inputs"]
    assert "no receipt proves" in told["error"]


def test_footage_that_another_input_lists_is_never_replaced(tmp_path):
    for playlist, footage in ("ab", "bc"):
        convert(save_level(tmp_path / "a.npy", 60), tmp_path / f"{footage}.mp4")
        (tmp_path / f"{playlist}.ffconcat").write_text(f"ffconcat version 1.0\nfile {footage}.mp4\n")
    first, second = outcomes(write_job(tmp_path, ["*.ffconcat"], "{stem}.mp4", "overwrite = true"))
    assert (first, "is or holds an input" in second) == ("done", True)
