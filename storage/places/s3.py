"""Objects in S3, with as much of pathlib's interface as stores and ledgers use.

Credentials and the endpoint come from AWS's usual variables and files.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

from clearstack.storage.model.errors import FileError

_OPTIONS = {
    "use_listings_cache": False,
    "config_kwargs": {"retries": {"max_attempts": 6, "mode": "standard"}},
}


def _files() -> Any:
    try:
        import s3fs
    except ImportError as error:
        raise FileError("s3:// needs the extra `s3`, or s3fs: install it") from error
    return s3fs.S3FileSystem(**_OPTIONS)


@dataclass(frozen=True)
class S3Path:
    key: PurePosixPath  # from the bucket on

    def __str__(self) -> str:
        return f"s3://{self.key}"

    def __truediv__(self, name: str) -> "S3Path":
        return S3Path(self.key / name)

    def __getattr__(self, name: str) -> Any:
        if name in ("name", "suffix", "stem", "parts"):
            return getattr(self.key, name)
        raise AttributeError(name)

    @property
    def parent(self) -> "S3Path":
        return S3Path(self.key.parent)

    def with_name(self, name: str) -> "S3Path":
        return S3Path(self.key.with_name(name))

    def resolve(self) -> "S3Path":
        return self

    def _call(self, method: str, *arguments: Any, **options: Any) -> Any:
        files = _files()
        try:
            return getattr(files, method)(str(self.key), *arguments, **options)
        except (FileNotFoundError, FileExistsError):
            raise
        except Exception as error:  # botocore's have no useful base
            raise FileError(
                f"{self} cannot be reached ({error}): check the credentials and the endpoint"
            ) from error

    def _kind(self) -> str | None:
        try:
            return str(self._call("info")["type"])
        except FileNotFoundError:
            return None

    def exists(self) -> bool:
        return self._kind() is not None

    def is_file(self) -> bool:
        return self._kind() == "file"

    def is_dir(self) -> bool:
        return self._kind() == "directory"

    def mkdir(self, **_: bool) -> None:
        """A prefix needs no making."""

    def iterdir(self) -> Iterator["S3Path"]:
        return (S3Path(PurePosixPath(key)) for key in self._call("ls"))

    def matches(self) -> list["S3Path"]:
        return [S3Path(PurePosixPath(key)) for key in sorted(self._call("glob"))]

    def read_text(self) -> str:
        return str(self._call("cat_file").decode())

    def write_text(self, text: str) -> None:
        self._call("pipe_file", text.encode())

    def create(self, text: str) -> None:
        """Raises FileExistsError if another was first."""
        self._call("pipe_file", text.encode(), mode="create")

    def versions(self) -> dict[str, str]:
        """A tag of the content of each object under it."""
        return {key: str(info.get("ETag")) for key, info in sorted(self._call("find", detail=True).items())}

    def remove(self) -> None:
        if keys := self._call("find"):
            _files().rm(keys)

    def replace(self, target: "S3Path") -> None:
        """S3 has no rename. A store's description goes first and comes last, so it is never half there."""
        (target / "zarr.json").remove()
        target.remove()
        root = str(self.key / "zarr.json")
        keys = [key for key in self._call("find") if key != root]
        for batch in filter(None, (keys, [root])):
            _files().copy(batch, [str(target.key) + key.removeprefix(str(self.key)) for key in batch])
        self.remove()

    def store(self, read_only: bool) -> Any:
        from zarr.storage import FsspecStore

        _files()
        return FsspecStore.from_url(str(self), _OPTIONS, read_only)
