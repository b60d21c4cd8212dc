"""The header of an MRC file: mrcfile's record of its fields, and the few that IMOD adds."""

import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

# IMOD's flags.
SIGNED_BYTES, ORIGIN_AS_OTHERS, HALF_BYTES = 1, 4, 16
_IMOD, _IMOD_AT = 1146047817, 152


@dataclass(frozen=True)
class Header:
    """Its fields are a view of its bytes, so to set one is to change those."""

    content: bytearray
    order: str
    extension: bytes = b""

    @property
    def fields(self) -> Any:
        return np.ndarray((), HEADER_DTYPE.newbyteorder(self.order), self.content)

    def numbers(self, *names: str) -> list[int]:
        return [int(self.fields[name]) for name in names]

    def unpack(self, form: str, offset: int) -> tuple[int, ...]:
        """For what lies in the room that MRC2014 leaves free."""
        return struct.unpack_from(self.order + form, self.content, offset)

    @property
    def imod_flags(self) -> int | None:
        stamp, flags = self.unpack("2i", _IMOD_AT)
        return flags if stamp == _IMOD else None

    @property
    def origin_sign(self) -> int:
        """IMOD's own origin is where zero lies from the first voxel, and not the reverse."""
        return 1 if self.imod_flags is None or self.imod_flags & ORIGIN_AS_OTHERS else -1
