"""MRC, as MRC2014 defines it and as IMOD extends it. Telling it from other files needs no library."""

import math
import struct

HEADER_BYTES = 1024
STACKS = (".mrcs", ".st", ".ali")  # endings that mean pictures, whatever the header says
ENDINGS = (".mrc", ".map", ".rec", *STACKS)
_MODES = range(256)


def byte_order(head: bytes | bytearray) -> str | None:
    """The order in which a header makes sense. The machine stamp is often missing, and may be wrong."""
    if len(head) < HEADER_BYTES:
        return None
    words = {order: struct.unpack_from(f"{order}4i", head) for order in "<>"}
    sizes = {
        order: math.prod(one[:3]) for order, one in words.items() if min(one[:3]) > 0 and one[3] in _MODES
    }
    return min(sizes, key=sizes.__getitem__, default=None)


def shows_mrc(head: bytes) -> bool:
    """Files from before 2000 lack the word MAP, but number their three axes."""
    if not (order := byte_order(head)):
        return False
    return head[208:211] == b"MAP" or sorted(struct.unpack_from(f"{order}3i", head, 64)) == [1, 2, 3]
