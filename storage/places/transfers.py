"""Moving one large object between S3 and a file, a few parts at a time."""

import atexit
import hashlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from clearstack.storage.model.errors import ChangedInputError, FileError
from clearstack.storage.places.documents import text_if_any
from clearstack.storage.places.s3 import S3Path, Version

Result = TypeVar("Result")

_PART_BYTES = 8 << 20
_MOST_PARTS = 10_000  # that S3 takes for one object
_AT_ONCE = 4


def download(source: S3Path, version: Version) -> Iterator[bytes]:
    """The parts of that version of an object, in order, and never any of another."""
    try:
        yield from _in_turns(partial(source.read_span, version.tag), _spans(version.size, _PART_BYTES))
    except (FileError, FileNotFoundError) as error:
        if source.version() != version:
            raise ChangedInputError(
                f"{source} changed during the run: run this again once it is complete"
            ) from error
        raise


def upload(file: Path, target: S3Path, memo: Path, *, replace: bool) -> None:
    """The object appears whole or not at all. Unless `replace`, one that is there raises FileExistsError.

    S3 charges for the parts of an open upload. So `memo` names it, and the next ends that of a killed run.
    """
    if abandoned := text_if_any(memo):
        _abort(target, abandoned)
    name = target.operate("create_multipart_upload")["UploadId"]
    abort = partial(_abort, target, name)
    try:
        atexit.register(abort)  # a process that is stopped does not wait for its threads
        memo.write_text(name)
        parts = list(_in_turns(partial(_send, file, target, name), _spans_of(file)))
        condition = {} if replace else {"IfNoneMatch": "*"}
        target.operate(
            "complete_multipart_upload", UploadId=name, MultipartUpload={"Parts": parts}, **condition
        )
    except BaseException as error:
        abort()
        if isinstance(error, FileError) and not replace and target.is_file():
            raise FileExistsError(str(target)) from error
        raise
    finally:
        atexit.unregister(abort)


def expected_tag(file: Path) -> str:
    """The ETag that an upload will get, unless the bucket encrypts with a key of the user's."""
    md5 = partial(hashlib.md5, usedforsecurity=False)
    digests = [md5(_read(file, span)).digest() for span in _spans_of(file)]
    return f'"{md5(b"".join(digests)).hexdigest()}-{len(digests)}"'


def _send(file: Path, target: S3Path, name: str, span: range) -> dict[str, Any]:
    number = span.start // _part_bytes(file) + 1
    answer = target.operate("upload_part", UploadId=name, PartNumber=number, Body=_read(file, span))
    return {"PartNumber": number, "ETag": answer["ETag"]}


def _abort(target: S3Path, name: str) -> None:
    with suppress(FileError, OSError):  # it may have ended, and the first error is the one to tell
        target.operate("abort_multipart_upload", UploadId=name)


def _read(file: Path, span: range) -> bytes:
    with file.open("rb") as stream:
        stream.seek(span.start)
        return stream.read(len(span))


def _part_bytes(file: Path) -> int:
    return max(_PART_BYTES, -(-file.stat().st_size // _MOST_PARTS))


def _spans_of(file: Path) -> list[range]:
    return _spans(file.stat().st_size, _part_bytes(file))


def _spans(size: int, step: int) -> list[range]:
    return [range(start, min(start + step, size)) for start in range(0, size, step)]


def _in_turns(move: Callable[[range], Result], spans: list[range]) -> Iterator[Result]:
    """Only a few are under way, which bounds both the memory and the wait after an interruption."""
    with ThreadPoolExecutor(_AT_ONCE) as threads:
        for first in range(0, len(spans), _AT_ONCE):
            yield from threads.map(move, spans[first : first + _AT_ONCE])
