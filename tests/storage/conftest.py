import itertools
import os
import threading

import pytest
import s3fs
from moto.core.base_backend import BackendDict
from moto.server import create_backend_app
from werkzeug.serving import make_server

from clearstack.storage.places.s3_files import LiteralFiles


@pytest.fixture
def bucket(monkeypatch):
    """Moto on loopback, behind a front that fails some requests."""
    moto, requests, turn = create_backend_app("s3"), itertools.count(1), threading.Lock()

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
    BackendDict.reset()  # moto's objects outlive its server, and a client keeps its endpoint
    LiteralFiles.clear_instance_cache()
    server.shutdown()
