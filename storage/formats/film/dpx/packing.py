"""How the samples of a row lie in words of 32 bits."""

import math

import numpy as np

from clearstack.storage.model.layout import Array

PACKED, FILLED, FILLED_LOW = 0, 1, 2  # with no spare bits; with those at the low end; at the high end
WORD = 4  # bytes


def row_bytes(samples: int, bits: int, packing: int) -> int:
    """Without the bytes that fill the last word."""
    if bits in (8, 16) or packing == PACKED:
        return -(-samples * bits // 8)
    return 2 * samples if bits == 12 else -(-samples // 3) * WORD


def whole_words(size: int) -> int:
    return -(-size // WORD) * WORD


def pack(picture: Array, bits: int, packing: int, order: str) -> Array:
    """The bytes of each row, in whole words, of samples (y, x, c)."""
    rows = picture.reshape(len(picture), -1)
    if bits in (8, 16):
        stored = rows.astype(f"{order}u{bits // 8}")
    elif packing == PACKED:
        stored = _packed(rows, bits).astype(f"{order}u4")
    elif bits == 12:
        stored = (rows << 4 * (packing == FILLED)).astype(f"{order}u2")
    else:
        stored = _in_threes(rows, luma=picture.shape[2] == 1, spare=2 * (packing == FILLED))
        stored = stored.astype(f"{order}u4")
    size = whole_words(row_bytes(rows.shape[1], bits, packing))
    return _in_groups(np.ascontiguousarray(stored).view(np.uint8), WORD).reshape(len(rows), -1)[:, :size]


def unpack(rows: Array, samples: int, bits: int, order: str) -> Array:
    """The samples of rows that are `PACKED`, from their bytes."""
    words = _in_groups(np.ascontiguousarray(rows).view(f"{order}u4"), math.lcm(bits, 32) // 32)
    values = np.empty((*words.shape[:2], math.lcm(bits, 32) // bits), np.uint16)
    for sample in range(values.shape[2]):
        word, shift = divmod(sample * bits, 32)
        spilt = words[..., word + 1] << (32 - shift) if shift + bits > 32 else 0
        values[..., sample] = (words[..., word] >> shift | spilt) & (2**bits - 1)
    return values.reshape(len(rows), -1)[:, :samples]


def _packed(rows: Array, bits: int) -> Array:
    """From the low end of each word on, and over into the next."""
    values = _in_groups(rows, math.lcm(bits, 32) // bits)
    words = np.zeros((*values.shape[:2], math.lcm(bits, 32) // 32), np.uint32)
    for sample in range(values.shape[2]):
        (word, shift), value = divmod(sample * bits, 32), values[..., sample].astype(np.uint32)
        words[..., word] |= value << shift
        if shift + bits > 32:
            words[..., word + 1] |= value >> (32 - shift)
    return words.reshape(len(rows), -1)


def _in_threes(rows: Array, *, luma: bool, spare: int) -> Array:
    """Colours start at the high end of a word, and luma at the low end."""
    high, middle, low = np.moveaxis(_in_groups(rows, 3).astype(np.uint32), 2, 0)[:: -1 if luma else 1]
    return np.asarray((high << 20 | middle << 10 | low) << spare)


def _in_groups(rows: Array, size: int) -> Array:
    """As (y, group, member). Zeros fill the last group."""
    return np.pad(rows, ((0, 0), (0, -rows.shape[1] % size))).reshape(len(rows), -1, size)
