"""Reaching a dask scheduler, and what all schedulers and workers that Clearstack starts have in common."""

import importlib.util
import logging
import socket
from typing import Any

from clearstack.settings.failures import ClusterLostError
from clearstack.settings.resources import Tls

THREADS_IN_A_PROCESS = 4  # beyond which they would queue for the GIL: see docs/benchmarks.md
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OPENCV_FOR_THREADS_NUM": "1"}  # so no idle pool is started
# A worker's health page would take all interfaces.
WORKER_FLAGS = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")
_CONNECT_SECONDS = 10
_DASHBOARD_PORT = 8787


def connect(address: str, tls: Tls | None = None) -> Any:
    """A client, which is also a context manager."""
    try:
        return quiet_dask().Client(
            address, timeout=_CONNECT_SECONDS, set_as_default=False, security=security(tls)
        )
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        refusal = f" ({error.__cause__ or error})" if address.startswith("tls:") else ""
        raise ClusterLostError(
            f"no dask scheduler answers at {address}{refusal}: start it, or check --scheduler"
        ) from error


def security(tls: Tls | None) -> Any:
    """Dask's settings for these TLS files. With none given, dask's own configuration decides."""
    if tls is None:
        return None
    roles = {
        f"tls_{role}_{file}": str(getattr(tls, file))
        for role in ("client", "scheduler", "worker")
        for file in ("cert", "key")
    }
    return quiet_dask().Security(require_encryption=True, tls_ca_file=str(tls.ca), **roles)


def web_options(dashboard: bool) -> dict[str, Any]:
    """For a scheduler whose pages, with or without the dashboard, are on loopback alone."""
    if dashboard and not importlib.util.find_spec("bokeh"):
        raise ClusterLostError("--dashboard needs the extra `dashboard`, or bokeh: install it")
    port = _DASHBOARD_PORT if dashboard and _is_free(_DASHBOARD_PORT) else 0
    return {"dashboard": dashboard, "dashboard_address": f"127.0.0.1:{port}"}


def _is_free(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def dashboard_of(cluster: Any) -> str:
    return f"the dashboard is at http://127.0.0.1:{cluster.scheduler.http_server.port}/status"


def quiet_dask() -> Any:
    """Imported late, since it takes a second. Its errors come back as exceptions, so it need not log them."""
    import distributed

    for name in ("distributed", "distributed.client"):  # dask gives the second a level of its own
        logging.getLogger(name).setLevel(logging.CRITICAL)
    return distributed
