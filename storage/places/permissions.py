"""Who may read and write a file, carried over to the file that replaces it."""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path

_ACCESS_LISTS = ("system.posix_acl_access", "system.posix_acl_default", "system.nfs4_acl")


def keep_permissions(old: Path, new: Path) -> None:
    """Give `new` the group, owner, mode and access lists of `old`, as far as this user and disk allow."""
    status = old.stat()
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):  # only root may do the second
        with suppress(OSError):
            os.chown(new, owner, group)
    if sys.platform == "linux":
        for name in _ACCESS_LISTS:
            with suppress(OSError):
                os.removexattr(new, name)  # the one that it inherited from its folder
            with suppress(OSError):
                os.setxattr(new, name, os.getxattr(old, name))
    with suppress(OSError):
        new.chmod(stat.S_IMODE(status.st_mode))


def keep_out(folder: Path, like: Path) -> None:
    """Close a working folder to those who may not read the file that it is to replace."""
    with suppress(OSError):
        allowed, mode = like.stat().st_mode, stat.S_IMODE(folder.stat().st_mode)
        for reading, everything in ((stat.S_IRGRP, stat.S_IRWXG), (stat.S_IROTH, stat.S_IRWXO)):
            if not allowed & reading:
                mode &= ~everything
        folder.chmod(mode)
