"""Objects in S3, with as much of pathlib's interface as stores and ledgers use.

Credentials and the endpoint come from AWS's usual variables and files.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any, BinaryIO, NamedTuple, cast

from clearstack.storage.model.errors import FileError

_OPTIONS = {
    "use_listings_cache": False,
    "config_kwargs": {"retries": {"max_attempts": 6, "mode": "standard"}},
}
_READ_AHEAD = 1 << 16  # bytes, since only headers are read in place


class Version(NamedTuple):
    """What one object holds at one time."""

    tag: str
    size: int


def _files(**options: Any) -> Any:
    try:
        from clearstack.storage.places.s3_files import LiteralFiles
    except ImportError as error:
        raise FileError("s3:// needs the extra `s3`, or s3fs: install it") from error
    return LiteralFiles(**_OPTIONS, **options)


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

    @property
    def parents(self) -> list["S3Path"]:
        return [S3Path(key) for key in self.key.parents if key.name]

    def with_name(self, name: str) -> "S3Path":
        return S3Path(self.key.with_name(name))

    def resolve(self) -> "S3Path":
        return self

    def _call(self, method: str, *arguments: Any, **options: Any) -> Any:
        return self._request(method, str(self.key), *arguments, **options)

    def _request(self, method: str, *arguments: Any, **options: Any) -> Any:
        files = _files()
        try:
            return getattr(files, method)(*arguments, **options)
        except (FileNotFoundError, FileExistsError):
            raise
        except Exception as error:  # botocore's have no useful base
            raise FileError(
                f"{self} cannot be reached ({error}): check the credentials and the endpoint"
            ) from error

    @property
    def _address(self) -> dict[str, str]:
        bucket, _, key = str(self.key).partition("/")
        return {"Bucket": bucket, "Key": key}

    def operate(self, operation: str, **options: Any) -> Any:
        """One of S3's own operations on this object."""
        return self._request("call_s3", operation, **self._address, **options)

    def _info(self) -> dict[str, Any]:
        try:
            return dict(self._call("info"))
        except FileNotFoundError:
            return {}

    def _kind(self) -> str | None:
        return self._info().get("type")

    def version(self) -> Version | None:
        """None if no object has this very key."""
        info = self._info()
        return Version(info["ETag"], info["size"]) if info.get("type") == "file" else None

    def exists(self) -> bool:
        return self._kind() is not None

    def is_file(self) -> bool:
        return self._kind() == "file"

    def is_dir(self) -> bool:
        return self._kind() == "directory"

    def is_symlink(self) -> bool:
        return False

    def mkdir(self, **_: bool) -> None:
        """A prefix needs no making."""

    def iterdir(self) -> Iterator["S3Path"]:
        return (S3Path(PurePosixPath(key)) for key in self._call("ls"))

    def matches(self) -> list["S3Path"]:
        return [S3Path(PurePosixPath(key)) for key in sorted(self._call("glob"))]

    def open(self, mode: str) -> BinaryIO:
        return cast(BinaryIO, self._call("open", mode, block_size=_READ_AHEAD))

    def read_span(self, tag: str, span: range) -> bytes:
        """Fails if the object no longer has this tag."""
        asked = f"bytes={span.start}-{span.stop - 1}"
        return bytes(self._request("get_body", **self._address, Range=asked, IfMatch=tag))

    def read_text(self) -> str:
        return self.read_bytes().decode()

    def read_bytes(self) -> bytes:
        return bytes(self._call("cat_file"))

    def write_text(self, text: str) -> None:
        self.write_bytes(text.encode())

    def write_bytes(self, content: bytes) -> None:
        self._call("pipe_file", content)

    def create(self, text: str) -> None:
        """Raises FileExistsError if another was first."""
        self._call("pipe_file", text.encode(), mode="create")

    def versions(self) -> dict[str, str]:
        """A tag of the content of each object at it or under it."""
        tags = {key: str(info.get("ETag")) for key, info in sorted(self._call("find", detail=True).items())}
        if tags and str(self.key) not in tags and (own := self.version()):  # which a prefix of its name hides
            return {str(self.key): own.tag} | tags
        return tags

    def modified(self) -> float:
        return float(self._call("modified").timestamp())

    def remove(self) -> None:
        if keys := self._call("find"):
            self._request("rm", keys)

    def delete(self, names: Iterable[str]) -> None:
        """Delete these objects under it, and no others."""
        if keys := [f"{self.key}/{name}" for name in names]:
            self._request("rm", keys)
            if left := set(keys) & set(self._call("find")):  # s3fs passes over a refusal
                raise FileError(f"s3://{min(left)} cannot be deleted: check the permissions")

    def copy(self, names: list[str], target: "S3Path") -> None:
        """Copy these objects under it to the same names under the target."""
        if names:
            self._request("copy", *([f"{place.key}/{name}" for name in names] for place in (self, target)))

    def store(self, read_only: bool) -> Any:
        from zarr.storage import FsspecStore

        return FsspecStore(_files(asynchronous=True), read_only, str(self.key))
