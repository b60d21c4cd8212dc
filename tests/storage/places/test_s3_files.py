"""Videos and other single files on S3."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from distributed import Client, LocalCluster

import clearstack
from clearstack.settings.verbs import Denoise
from clearstack.storage.model.errors import ChangedInputError, FileError
from clearstack.storage.outputs.homes import private_home
from clearstack.storage.outputs.receipts import Receipt
from clearstack.storage.outputs.workspace import workspace
from clearstack.storage.places import transfers
from clearstack.storage.places.paths import located
from clearstack.storage.places.s3 import S3Path
from clearstack.storage.store.fetched import Copies
from commands import convert, outcomes, run, start, summary, wait_for, write_job
from scenes import as_bytes, noisy, pan, save_level

DAMAGED = as_bytes(noisy(pan(300, 48, 64, (0, 1)), 20))
QUICK = {"preset": "fast", "sigma": 20}
STOPPED_WHILE_UPLOADING = """
import os, time
from clearstack.cli.process import main
from clearstack.storage.places import transfers

def send(*arguments, send=transfers._send):
    os.kill(os.getpid(), 15)
    time.sleep(7)  # longer than a job waits for its inputs
    return send(*arguments)

transfers._send = send
main()
"""


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """Of the local work. The compiled kernels stay where they were."""
    cache = os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache")
    monkeypatch.setenv("NUMBA_CACHE_DIR", os.environ.get("NUMBA_CACHE_DIR") or cache)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return private_home()


@pytest.fixture
def fetches(monkeypatch):
    """The name of the object, for each part that this process fetches."""
    names, read_span = [], S3Path.read_span
    monkeypatch.setattr(S3Path, "read_span", lambda self, *a: names.append(self.name) or read_span(self, *a))
    return names


def s3(key):
    return located(f"s3://bucket/{key}")


def put(file, key=None):
    (target := s3(key or file.name)).write_bytes(file.read_bytes())
    return target


def saved(path, frames):
    np.save(path, frames)
    return path


def open_uploads(bucket):
    return bucket.list_multipart_uploads("bucket")


@pytest.mark.parametrize("name", ["a.mkv", "a.mp4", "a.npy", "a.tif", "a.nii.gz", "a.h5:/x/y", "a[1].png"])
def test_the_bytes_are_those_of_a_run_on_a_disk(bucket, tmp_path, home, name):
    file = name.partition(":")[0]
    frames = saved(tmp_path / "frames.npy", DAMAGED[0] if file.endswith("png") else DAMAGED[:10])
    source = convert(frames, tmp_path / name)
    put(tmp_path / file)
    convert(source, tmp_path / f"out-{name}", Denoise, **QUICK)
    convert(s3(name), s3(f"out-{name}"), Denoise, **QUICK)
    assert s3(f"out-{file}").read_bytes() == (tmp_path / f"out-{file}").read_bytes()
    assert bucket.find("bucket") == [f"bucket/{file}", f"bucket/out-{file}"]
    assert not list(home.iterdir())
    np.testing.assert_array_equal(clearstack.open(str(s3(name))), clearstack.open(source))


def test_a_mask_an_error_map_and_a_report(bucket, tmp_path):
    source = saved(tmp_path / "a.npy", DAMAGED[:3])
    mask = saved(tmp_path / "mask.npy", np.uint8(255) * np.eye(48, 64, dtype=np.uint8))
    for place, at in ((lambda file: file, tmp_path), (put, s3(""))):
        words = "--mask", place(mask), "--report", tmp_path / "a.html", "--overwrite"
        told = summary("denoise", place(source), at / "out.npy", "--preset", "fast", *words)
        convert(place(source), at / "b.npy", Denoise, method="cawf", error_map=at / "errors.npy")
    for name in ("out.npy", "errors.npy"):
        assert s3(name).read_bytes() == (tmp_path / name).read_bytes()
    assert told["output"] == "s3://bucket/out.npy"
    assert "s3://bucket/a.npy" in (tmp_path / "a.html").read_text()
    facts = summary("inspect", s3("a.npy"))
    assert (facts["path"], facts["frames"]) == ("s3://bucket/a.npy", 3)


def test_a_killed_run_goes_on_and_fetches_nothing_again(bucket, tmp_path):
    source = convert(saved(tmp_path / "a.npy", DAMAGED), tmp_path / "a.mkv")
    scratch = tmp_path / "scratch"
    command = "denoise", put(source), s3("out.mkv"), "--workers", 1, "--scratch", scratch
    process = start(*command)
    wait_for(lambda: any(scratch.glob("*.clearstack-partial/*/done/*")), process)
    process.kill()
    assert "fetching" in process.communicate()[1]
    assert not s3("out.mkv").exists()
    done = run(*command)
    assert (done.returncode, "fetching" in done.stderr) == (0, False), done.stderr
    assert s3("out.mkv").read_bytes() == convert(source, tmp_path / "out.mkv", Denoise).read_bytes()
    assert (bucket.find("bucket"), list(scratch.iterdir())) == (["bucket/a.mkv", "bucket/out.mkv"], [])


def test_only_a_whole_copy_of_the_same_version_is_taken_up(bucket, tmp_path, fetches):
    def fetch():
        return Copies(lambda: tmp_path).fetch(s3("a.npy"))

    s3("a.npy").write_bytes(b"first")
    copy = fetch()
    assert (fetch().read_bytes(), len(fetches)) == (b"first", 1)
    for damage in (b"fir", b"firsT"):
        copy.write_bytes(damage)
        assert fetch().read_bytes() == b"first"
    s3("a.npy").write_bytes(b"other")
    assert fetch().read_bytes() == b"other"


@pytest.mark.parametrize("moment", ["before", "after"])
def test_an_object_that_changes_stops_the_run(bucket, tmp_path, monkeypatch, moment):
    source, read_span = put(save_level(tmp_path / "a.npy", 60)), S3Path.read_span

    def changing(self, *arguments):
        part = read_span(self, *arguments) if moment == "after" else None
        put(save_level(tmp_path / "a.npy", 100))
        return part or read_span(self, *arguments)

    monkeypatch.setattr(S3Path, "read_span", changing)
    with pytest.raises(ChangedInputError, match=r"s3://bucket/a\.npy changed"):
        convert(source, tmp_path / "out.npy")
    assert not list(tmp_path.glob("out*"))


def test_errors_name_the_object_and_leave_no_copy(bucket, tmp_path, monkeypatch):
    s3("a.mp4").write_bytes(b"no video")
    with pytest.raises(FileError, match=r"^s3://bucket/a\.mp4 is text"):
        convert(s3("a.mp4"), tmp_path / "out.npy")
    full = shutil.disk_usage(tmp_path)._replace(free=1)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: full)
    with pytest.raises(FileError, match=r"make room.*--scratch"):
        convert(s3("a.mp4"), tmp_path / "out.npy")
    assert not list(tmp_path.glob("out*"))


def test_an_object_of_several_parts_goes_both_ways(bucket, tmp_path):
    (file := tmp_path / "a").write_bytes(content := np.random.default_rng(0).bytes(35 << 20))
    transfers.upload(file, s3("a"), tmp_path / "memo", replace=False)
    assert s3("a").version().tag == transfers.expected_tag(file)
    assert b"".join(transfers.download(s3("a"), s3("a").version())) == content


def test_an_upload_is_never_left_open_and_never_replaces_a_newcomer(bucket, tmp_path, monkeypatch):
    source, send = save_level(tmp_path / "a.npy", 60), transfers._send

    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(transfers, "_send", interrupted)
    with pytest.raises(KeyboardInterrupt):
        convert(source, s3("out.npy"))
    assert (bucket.find("bucket"), open_uploads(bucket)) == ([], [])
    monkeypatch.setattr(transfers, "_send", lambda *a: s3("out.npy").write_bytes(b"mine") or send(*a))
    with pytest.raises(FileError, match="another program"):
        convert(source, s3("out.npy"))
    assert (s3("out.npy").read_bytes(), open_uploads(bucket)) == (b"mine", [])
    (memo := tmp_path / "memo").write_text(s3("out.npy").operate("create_multipart_upload")["UploadId"])
    transfers.upload(source, s3("out.npy"), memo, replace=True)
    assert not open_uploads(bucket)


def test_a_job_that_is_stopped_leaves_no_upload_open(bucket, tmp_path):
    job = write_job(tmp_path, [save_level(tmp_path / "a.npy", 60).name], "s3://bucket/{stem}.npy")
    command = [sys.executable, "-c", STOPPED_WHILE_UPLOADING, "run", job]
    assert "interrupted" in subprocess.run(command, capture_output=True, text=True, timeout=600).stderr
    assert not open_uploads(bucket)
    assert outcomes(job) in (["done"], ["skipped"])


def test_workers_in_other_processes_read_the_copy(bucket, tmp_path):
    source = convert(saved(tmp_path / "a.npy", DAMAGED), tmp_path / "a.mkv")
    with (
        LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        clearstack.process(
            str(put(source)), "s3://bucket/out.h5:/a", {"do": "denoise", **QUICK}, client=client
        )
    convert(source, tmp_path / "out.h5:/a", Denoise, **QUICK)
    assert s3("out.h5").read_bytes() == (tmp_path / "out.h5").read_bytes()


def test_the_guard_holds_and_fetches_nothing(bucket, tmp_path, fetches):
    source = put(save_level(tmp_path / "a.npy", 60))
    with h5py.File(tmp_path / "two.h5", "w") as file:
        file["a"] = file["b"] = DAMAGED[0]
    put(tmp_path / "two.h5")
    for key in ("taken.npy", "both.npy", "both.npy/mine", "frames/1.png"):
        s3(key).write_bytes(b"mine")
    s3("scan.dcm").write_bytes(bytes(128) + b"DICM")
    before = s3("").versions()
    refusals = {"a.npy": "an input", "both.npy": "prefix", "scan.dcm": "DICOM from elsewhere"}
    refusals |= {"two.h5": "holds more", "two.h5:/a": "holds more", "new": "folder of frames"}
    for key, cause in refusals.items():
        with pytest.raises(FileError, match=cause):
            convert(source, s3(key), overwrite=True)
    with pytest.raises(FileError, match="--overwrite"):
        convert(source, s3("taken.npy"))
    with pytest.raises(FileError, match="folder of frames"):
        convert(s3("frames"), s3("new.npy"))
    with workspace(s3("new.npy"), tmp_path / "elsewhere"), pytest.raises(FileError, match="another run"):
        convert(tmp_path / "a.npy", s3("new.npy"))
    assert (s3("").versions(), fetches) == (before, [])


@pytest.mark.parametrize("name", ["out.dcm", "out.h5", "out.h5:/clean"])
def test_overwrite_replaces_what_is_ours(bucket, tmp_path, name):
    for level in (60, 100):
        convert(saved(tmp_path / "a.npy", np.full((48, 64), level, np.uint8)), s3(name), overwrite=True)
    assert clearstack.open(str(s3(name))).mean() == 100


@pytest.mark.parametrize("ending", [".tif", ".h5:/data"])
def test_a_job_fetches_only_what_is_new(bucket, tmp_path, home, fetches, ending):
    def arrive(stem, level):
        convert(save_level(tmp_path / "a.npy", level), s3(f"in/{stem}{ending}"), overwrite=True)

    arrive("a", 60)
    arrive("b", 100)
    job = write_job(tmp_path, [f"s3://bucket/in/*{ending}"], f"s3://bucket/in/{{stem}}-clean{ending}")
    assert [one["status"] for one in summary("run", job, "--dry-run")["inputs"]] == ["planned"] * 2
    assert (outcomes(job), len(fetches)) == (["done"] * 2, 2)
    assert (outcomes(job), len(fetches)) == (["skipped"] * 2, 2)
    arrive("b", 200)
    assert outcomes(job) == ["skipped", "done"]
    assert Receipt(s3(f"in/b-clean{ending}")).proofs()[0].source == [f"s3://bucket/in/b{ending}"]
    arrive("a-clean", 7)
    assert "edited" in outcomes(job)[0]
    assert not list(home.iterdir())


def test_a_home_that_others_may_enter_is_not_used(tmp_path, home, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    home.chmod(0o777)
    assert private_home() == tmp_path / home.name
    (tmp_path / home.name).rmdir()
    (tmp_path / home.name).symlink_to(tempfile.mkdtemp())
    with pytest.raises(FileError, match="--scratch"):
        private_home()
