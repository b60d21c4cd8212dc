import hashlib
import os
import shutil

import pytest

from clearstack.storage.places import fingerprints
from clearstack.storage.places.fingerprints import fingerprint, status_digest
from clearstack.storage.places.paths import located
from commands import chown_all, overwrite_in_secret

LARGE = 80 << 20


def hollow(path, size):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.truncate(size)
    os.utime(path, (0, 0))
    return path


@pytest.mark.parametrize("size", [100, LARGE])
def test_the_owner_the_mode_and_the_place_do_not_count(tmp_path, size):
    hollow(tmp_path / "here/c/0", size)
    before = fingerprint(tmp_path / "here")
    chown_all(tmp_path)
    (tmp_path / "here/.out.npy.clearstack").write_text("a receipt")
    assert fingerprint((tmp_path / "here").rename(tmp_path / "there")) == before


@pytest.mark.parametrize(
    ("size", "start", "length"),
    [(64 << 20, 12_345_678, 1), (LARGE, 0, 1), (LARGE, LARGE - 1, 1), (LARGE, 12_345_678, LARGE // 4096)],
)
def test_a_write_that_keeps_the_size_and_the_time_is_seen(tmp_path, size, start, length):
    before = fingerprint(path := hollow(tmp_path / "a", size))
    overwrite_in_secret(path, start, b"x" * length)
    assert fingerprint(path) != before


def test_each_file_of_a_large_folder_is_sampled(tmp_path):
    hollow(tmp_path / "large", 8 << 30)
    small = hollow(tmp_path / "small", 100_000)
    before = fingerprint(tmp_path)
    overwrite_in_secret(small, 50_000, b"x")
    assert fingerprint(tmp_path) != before


def test_large_files_that_differ_between_the_samples_are_not_taken_for_one(tmp_path):
    first, second = (hollow(tmp_path / day / "a", LARGE) for day in "mt")
    overwrite_in_secret(second, 5000, b"x")
    assert fingerprint(first) != fingerprint(second)


def test_a_chunk_in_another_place_is_a_change(tmp_path):
    hollow(tmp_path / "c/0/0", 10)
    before = fingerprint(tmp_path)
    (tmp_path / "c/0").rename(tmp_path / "c/1")
    assert fingerprint(tmp_path) != before


def test_stores_that_link_to_other_chunks_are_not_taken_for_one(tmp_path):
    for day in "mt":
        hollow(tmp_path / day / "store/zarr.json", 10)
        hollow(tmp_path / day / "chunks/0", 10)
        (tmp_path / day / "store/c").symlink_to("../chunks")
    assert fingerprint(tmp_path / "m/store") != fingerprint(tmp_path / "t/store")


def test_a_pipe_is_not_read_and_a_file_only_once(tmp_path, monkeypatch):
    os.mkfifo(tmp_path / "pipe")
    hollow(tmp_path / "a", 10)
    before = fingerprint(tmp_path)
    monkeypatch.delattr(fingerprints, "_blocks")
    assert fingerprint(tmp_path) == before


def test_the_digest_of_the_status_is_that_of_earlier_receipts(tmp_path):
    files = [hollow(tmp_path / name, 3) for name in ("z", "c/1", "c/é", "c.x/0", "c/0/0")]
    hollow(tmp_path / "out.clearstack-partial/lock", 3)
    (tmp_path / "link").symlink_to("c")
    lines = "".join(f"{file.name!a} 3 0 {file.stat().st_ctime_ns}\n" for file in files)
    assert status_digest(tmp_path) == hashlib.sha256(f"{tmp_path}/None{lines}".encode()).hexdigest()


def test_a_copy_that_keeps_the_times_is_the_same(tmp_path):
    hollow(tmp_path / "a/0", 100)
    assert fingerprint(shutil.copytree(tmp_path / "a", tmp_path / "b")) == fingerprint(tmp_path / "a")


@pytest.mark.parametrize("name", ["a.h5", "a.h5:/scan"])
def test_a_single_object_on_s3_has_the_fingerprint_of_its_own_content(bucket, name):
    path = located(f"s3://bucket/{name}")
    bucket.pipe_file("bucket/a.h5", b"one")
    before = fingerprint(path)
    bucket.pipe_file("bucket/a.h5.old", b"a neighbour")
    assert fingerprint(path) == before != fingerprint(located("s3://bucket/a.h5:/other"))
    bucket.pipe_file("bucket/a.h5", b"two")
    assert fingerprint(path) != before
