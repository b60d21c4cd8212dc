import numpy as np
import pytest

import clearstack
from clearstack.storage.model.errors import FileError
from clearstack.storage.places.paths import located
from clearstack.storage.places.s3 import S3Path
from commands import convert, outcomes, run, start, summary, wait_for, write_job
from scenes import as_bytes, noisy, pan, save_level

DAMAGED = as_bytes(noisy(pan(150, 48, 64, (0, 1)), 20))


def test_input_output_and_scratch_can_be_on_s3_and_a_killed_run_goes_on(bucket, tmp_path):
    np.save(tmp_path / "in.npy", DAMAGED)
    summary("convert", tmp_path / "in.npy", "s3://bucket/in.zarr")
    command = "denoise", "s3://bucket/in.zarr", "s3://bucket/clean/out.zarr", "--workers", 1
    process = start(*command)
    wait_for(lambda: any("/done/" in key for key in bucket.find("bucket/clean")), process)
    process.kill()
    process.wait()
    assert summary(*command)["tiles_reused"] >= 1
    assert "--overwrite" in run(*command).stderr
    summary(
        "denoise",
        "s3://bucket/clean/out.zarr",
        tmp_path / "a.npy",
        "--sigma",
        0,
        "--scratch",
        "s3://bucket/tmp",
    )
    np.testing.assert_array_equal(np.load(tmp_path / "a.npy"), clearstack.denoise(DAMAGED))
    assert {key.split(".zarr/")[0] for key in bucket.find("bucket")} == {"bucket/in", "bucket/clean/out"}
    assert "does not exist" in run("convert", tmp_path / "in.npy", "s3://other/a.zarr").stderr


def objects(bucket):
    return {key: bucket.cat_file(key) for key in bucket.find("bucket")}


def level_of(address, tmp_path):
    return round(np.load(convert(located(address), tmp_path / "read.npy", overwrite=True)).mean())


@pytest.mark.parametrize("name", ["scan[1].zarr", "scan?.zarr", "s*.zarr"])
def test_a_key_is_never_a_pattern(bucket, tmp_path, name):
    convert(save_level(tmp_path / "a.npy", 60), located("s3://bucket/scan1.zarr"))
    neighbour = objects(bucket)
    for level in (100, 200):
        convert(save_level(tmp_path / "b.npy", level), located(f"s3://bucket/{name}"), overwrite=True)
        assert level_of(f"s3://bucket/{name}", tmp_path) == level
    assert {key: content for key, content in objects(bucket).items() if name not in key} == neighbour


@pytest.mark.parametrize("ours", [True, False])
@pytest.mark.parametrize("key", ["raw/only-copy.bin", "labels/zarr.json", "image/notes.txt"])
def test_a_user_s_object_is_never_deleted(bucket, tmp_path, ours, key):
    source, target = save_level(tmp_path / "a.npy", 60), located("s3://bucket/out.zarr")
    if ours:
        convert(source, target)
    bucket.pipe_file("bucket/out.zarr.clearstack-partial/handshake", b"of a killed run")
    bucket.pipe_file(f"bucket/out.zarr/{key}", b"mine")
    before = objects(bucket)
    with pytest.raises(FileError, match=key):
        convert(source, target, overwrite=True)
    assert objects(bucket) == before


def test_a_copy_that_was_cut_short_is_no_store_and_is_finished_later(bucket, tmp_path, monkeypatch):
    source, target, copy = save_level(tmp_path / "a.npy", 60), located("s3://bucket/out.zarr"), S3Path.copy

    def cut_short(self, names, target):
        copy(self, names[:1], target)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(S3Path, "copy", cut_short)
        with pytest.raises(KeyboardInterrupt):
            convert(source, target)
    with pytest.raises(FileError, match="unfinished"):
        level_of(target, tmp_path)
    assert level_of(convert(source, target), tmp_path) == 60


def test_a_job_has_its_receipts_on_s3_too(bucket, tmp_path):
    job = write_job(tmp_path, ["*/a.npy"], "s3://bucket/{stem}.zarr")
    monday = save_level(tmp_path / "monday/a.npy", 60)
    assert (outcomes(job), outcomes(job)) == (["done"], ["skipped"])
    save_level(monday, 100)
    assert outcomes(job) == ["done"]
    monday.unlink()
    save_level(tmp_path / "tuesday/a.npy", 200)
    assert "another input" in outcomes(job)[0]
    assert level_of("s3://bucket/a.zarr", tmp_path) == 100
