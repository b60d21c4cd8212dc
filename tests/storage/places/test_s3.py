"""Against moto on loopback, behind a front that fails some requests."""

import itertools
import os
import threading

import numpy as np
import pytest
import s3fs
from moto.server import create_backend_app
from werkzeug.serving import make_server

import clearstack
from commands import run, start, summary, wait_for
from scenes import as_bytes, noisy, pan

DAMAGED = as_bytes(noisy(pan(150, 48, 64, (0, 1)), 20))


@pytest.fixture
def bucket(monkeypatch):
    moto, requests, turn = (
        create_backend_app("s3"),
        itertools.count(1),
        threading.Lock(),
    )

    def flaky(environment, respond):
        if next(requests) % 97:
            with turn:
                return list(moto(environment, respond))
        environment["wsgi.input"].read(int(environment.get("CONTENT_LENGTH") or 0))
        respond("503 Slow Down", [("Content-Length", "0")])
        return []

    server = make_server("127.0.0.1", 0, flaky, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    endpoint = f"http://127.0.0.1:{server.port}"
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    settings = {"ACCESS_KEY_ID": "dummy", "SECRET_ACCESS_KEY": "dummy", "DEFAULT_REGION": "us-east-1"}
    settings |= {"ENDPOINT_URL": endpoint, "EC2_METADATA_DISABLED": "true", "CONFIG_FILE": os.devnull}
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    files = s3fs.S3FileSystem(key="dummy", secret="dummy", endpoint_url=endpoint, use_listings_cache=False)
    files.mkdir("bucket")
    yield files
    server.shutdown()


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
