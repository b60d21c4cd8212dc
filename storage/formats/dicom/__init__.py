"""DICOM series, through pydicom."""

from enum import IntEnum
from typing import Any

DICOM_MAKER = "CLEARSTACK"  # in the head of each DICOM file that Clearstack writes
PRIVATE_GROUP = 0x0071


class Private(IntEnum):
    """The elements of Clearstack's private block."""

    RECORD = 1
    SET_ASIDE = 2  # attributes of the source that a derived image may not have
    STAND_INS = 3  # the names of functional groups whose values are not known


def frame_count(header: Any) -> int:
    return int(header.get("NumberOfFrames") or 1)
