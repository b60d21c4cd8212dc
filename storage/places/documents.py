"""Small text files that users keep, and may have saved again from any editor."""

import codecs
import json
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Any

from clearstack.storage.model.errors import FileError
from clearstack.storage.places.paths import PARTIAL, sync
from clearstack.storage.places.permissions import keep_permissions

_LARGEST = 64 << 20


def read_text(path: Path) -> str:
    """UTF-8, or UTF-16 with a byte-order mark, as Windows writes it."""
    if not path.is_file():
        raise FileError(f"{path} {'is not a file' if path.exists() else 'does not exist'}: check the name")
    with path.open("rb") as file:
        content = file.read(_LARGEST)
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise FileError(f"{path} is not text in UTF-8: check the name, or save it as that") from error


def read_json(path: Path) -> Any:
    try:
        return json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise FileError(f"{path} is not valid JSON (line {error.lineno}: {error.msg}): mend it") from error


def text_if_any(path: Path) -> str:
    """Of a working file. Empty if it is missing, or so damaged that it is no text."""
    try:
        return path.read_text()
    except (FileNotFoundError, UnicodeError):
        return ""


def write_json(path: Path, document: Any) -> None:
    """The file takes its name only when it is whole."""
    unfinished = path.with_name(f".{secrets.token_hex(8)}{PARTIAL}")
    try:
        with unfinished.open("xb") as file:
            if path.is_file():
                keep_permissions(path, unfinished)
            file.write(json.dumps(document, indent=1, allow_nan=False).encode() + b"\n")
        sync(unfinished)
        unfinished.replace(path)
    except OSError as error:
        raise FileError(f"cannot write {path} ({error.strerror}): choose another name") from error
    finally:
        with suppress(OSError):
            unfinished.unlink()
