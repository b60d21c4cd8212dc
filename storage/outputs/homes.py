"""Where the local work for an output on S3 lies, which has no folder beside it."""

import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

from clearstack.storage.model.errors import FileError


def private_home() -> Path:
    """A folder of this user's alone, which the next run finds again."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    for parent in filter(Path.is_absolute, (cache, Path(tempfile.gettempdir()))):
        home = parent / f"clearstack-work-{os.getuid()}"
        with suppress(OSError):
            home.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _is_private(home):
                return home.resolve()
    raise FileError("neither the cache nor the temporary folder has a private place to work: give --scratch")


def _is_private(folder: Path) -> bool:
    """Anyone can foresee the name, and may have put a folder or a link there first."""
    status = folder.lstat()
    is_own = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid()
    return is_own and not status.st_mode & (stat.S_IRWXG | stat.S_IRWXO) and os.access(folder, os.W_OK)
