"""The adaptive median of Hwang and Haddad: the square grows until its median is not itself an impulse."""

import numpy as np

from clearstack.tasks.kernels.jit import Floats, inline, kernel, scratch

_WIDEST = 3  # pixels from the centre


def adaptive_median(frames: Floats, *, everywhere: bool = False) -> Floats:
    """Replace each pixel that is an extreme of its square by the median, or else every pixel."""
    out = np.empty_like(frames)
    _filter(frames, everywhere, out, scratch((2 * _WIDEST + 1) ** 2))
    return out


@kernel
def _filter(frames: Floats, everywhere: bool, out: Floats, square: Floats) -> None:
    length, height, width = frames.shape
    for t in range(length):
        frame = frames[t]
        for y in range(height):
            for x in range(width):
                inner = 0 < y < height - 1 and 0 < x < width - 1
                least, median, most = _of_nine(frame, y, x) if inner else _of_square(frame, y, x, 1, square)
                radius = 1
                while radius < _WIDEST and least < most and not least < median < most:
                    radius += 1
                    least, median, most = _of_square(frame, y, x, radius, square)
                out[t, y, x] = frame[y, x] if least < frame[y, x] < most and not everywhere else median


@inline
def median_of_three(a: float, b: float, c: float) -> float:
    return max(min(a, b), min(max(a, b), c))


@inline
def _sorted(a: float, b: float, c: float) -> tuple[float, float, float]:
    return min(min(a, b), c), median_of_three(a, b, c), max(max(a, b), c)


@inline
def _of_nine(frame: Floats, y: int, x: int) -> tuple[float, float, float]:
    a0, a1, a2 = _sorted(frame[y - 1, x - 1], frame[y - 1, x], frame[y - 1, x + 1])
    b0, b1, b2 = _sorted(frame[y, x - 1], frame[y, x], frame[y, x + 1])
    c0, c1, c2 = _sorted(frame[y + 1, x - 1], frame[y + 1, x], frame[y + 1, x + 1])
    lows, middles, highs = _sorted(a0, b0, c0), _sorted(a1, b1, c1), _sorted(a2, b2, c2)
    return lows[0], median_of_three(lows[2], middles[1], highs[0]), highs[2]


@inline
def _of_square(frame: Floats, y: int, x: int, radius: int, square: Floats) -> tuple[float, float, float]:
    """The least, the median and the greatest. Inserting by minima and maxima needs no branch."""
    count = 0
    for row in range(max(y - radius, 0), min(y + radius + 1, frame.shape[0])):
        for column in range(max(x - radius, 0), min(x + radius + 1, frame.shape[1])):
            value = frame[row, column]
            for place in range(count):
                square[place], value = min(square[place], value), max(square[place], value)
            square[count] = value
            count += 1
    return square[0], square[count // 2], square[count - 1]
