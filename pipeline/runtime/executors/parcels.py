"""How work reaches another process. What many tasks share goes once, through a file that all can see."""

import hashlib
import io
import pickle
import socket
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

from clearstack.settings.failures import ClusterError
from clearstack.settings.version import __version__
from clearstack.storage.model.errors import FileError
from clearstack.storage.places.paths import located

Content = TypeVar("Content")
Arguments = ParamSpec("Arguments")

_KEPT = 48  # parcels in a worker: a few for each input that it is at work on


class Parcel(Generic[Content]):
    """An object whose methods are tasks. Its file is written only once a task leaves this process."""

    def __init__(self, content: Content, folder: Path, needs: Sequence[Path], *, kept: bool = True) -> None:
        """`needs` are the other places that a worker must see. If `kept`, it holds on to the content."""
        self.content, self._folder, self._needs, self._kept = content, folder, needs, kept
        self._address: tuple[str, str, bool] | None = None

    def call(
        self,
        method: Callable[Concatenate[Content, Arguments], Any],
        *arguments: Arguments.args,
        **options: Arguments.kwargs,
    ) -> Callable[[], Any]:
        return partial(_call, self, method, *arguments, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        if not self._address:
            content = packed((self._needs, packed(self.content)))
            path = (self._folder / "parcels" / (checksum := hashlib.sha256(content).hexdigest())).resolve()
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
            self._address = str(path), checksum, self._kept
        return _Address, self._address


class _Address:
    """A parcel as a worker gets it. The checksum comes with the task, so no one can slip in other code."""

    def __init__(self, path: str, checksum: str, kept: bool) -> None:
        self._path, self._checksum, self._kept = path, checksum, kept

    @property
    def content(self) -> Any:
        return (_opened if self._kept else _opened.__wrapped__)(self._path, self._checksum)


def _call(parcel: Any, method: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    return method(parcel.content, *arguments, **options)


@lru_cache(maxsize=_KEPT)
def _opened(name: str, checksum: str) -> Any:
    _require(path := located(name), path.parent.parent.parent)
    if hashlib.sha256(content := path.read_bytes()).hexdigest() != checksum:
        raise FileError(f"the working file {path} is damaged: run this again, which mends it")
    needs, inner = pickle.loads(content)
    for place in needs:
        _require(place, place)
    return pickle.loads(inner)


def _require(path: Path, place: Path) -> None:
    if not path.exists():
        raise ClusterError(
            f"{_worker()} cannot see {place}: give places and a --scratch that all machines share"
        )


def packed(content: Any) -> bytes:
    """A pickle in which paths are absolute, since a worker has a working folder of its own."""
    _pickler()(file := io.BytesIO()).dump(content)
    return file.getvalue()


@cache
def _pickler() -> Any:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, Path):
                return Path, (str(value.absolute()),)
            return super().reducer_override(value)

    return Pickler


def perform(version: str, call: bytes) -> Any:
    """What a worker runs. The call stays packed until here, which spares the scheduler that work."""
    if complaint := complaint_about(version):
        raise ClusterError(complaint)
    return pickle.loads(call)()


def complaint_about(version: str) -> str | None:
    if own_version() == version:
        return None
    return f"{_worker()} has Clearstack {own_version()}, and this is {version}: install the same"


def own_version() -> str:
    from clearstack.tasks.kernels.cache import kernel_version

    return f"{__version__} (kernels {kernel_version()[:8]})"


def _worker() -> str:
    return f"a worker on {socket.gethostname()}"
