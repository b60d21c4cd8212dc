"""Clearstack restores videos and volumes of any size, with no noise level to guess."""

from typing import TYPE_CHECKING, Any

from clearstack.settings.version import __version__ as __version__

if TYPE_CHECKING:
    from clearstack.api import (
        NoiseModel,
        deblur,
        denoise,
        estimate_noise,
        fuse,
        open,
        process,
        reconstruct,
        run,
        upscale,
    )

__all__ = [
    "NoiseModel",
    "deblur",
    "denoise",
    "estimate_noise",
    "fuse",
    "open",
    "process",
    "reconstruct",
    "run",
    "upscale",
]


def __getattr__(name: str) -> Any:
    # The libraries take seconds to import, and `clearstack --help` needs none of them.
    if name in __all__:
        from clearstack import api

        return getattr(api, name)
    raise AttributeError(f"module 'clearstack' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
