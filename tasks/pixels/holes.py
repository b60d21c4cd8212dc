"""A first, smooth filling of missing samples."""

import numpy as np

from clearstack.tasks.kernels.jit import Flags, Floats, kernel


def fill(frames: Floats, missing: Flags | None = None) -> Floats:
    """Fill the `missing` samples of (t, y, x), by default the NaNs, from their surroundings, in place.

    A frame with no sample copies the nearest that has some. If none has, all become 0.
    """
    missing = np.isnan(frames) if missing is None else missing
    seen = np.flatnonzero(~missing.all((1, 2)))
    for t in np.intersect1d(seen, np.flatnonzero(missing.any((1, 2)))):
        spread = _spread(np.where(missing[t], 0, frames[t]), (~missing[t]).astype(np.float32))
        np.copyto(frames[t], spread, where=missing[t])
    for t in np.setdiff1d(np.arange(len(frames)), seen):
        frames[t] = frames[seen[np.abs(seen - t).argmin()]] if len(seen) else 0
    return frames


def level_off(frames: Floats, outside: Flags, step: float) -> None:
    """Replace padding that differs from the scan by over a `step` with the scan's continuation, in place."""
    for frame, flags in zip(frames, outside, strict=True):
        if flags.any():
            smooth = fill(frame[None].copy(), (flags | np.isnan(frame))[None])[0]
            np.copyto(frame, smooth, where=flags & (np.abs(smooth - frame) > step))


def _spread(sums: Floats, weights: Floats) -> Floats:
    """The local mean of the known samples, which leans on a coarser one where they are few."""
    sums, weights = _blurred(sums), _blurred(weights)
    if weights.min() > 0:
        return np.asarray(sums / weights)
    coarse = _spread(sums[::2, ::2], weights[::2, ::2]).repeat(2, 0).repeat(2, 1)
    trust = np.float32(0.02)
    coarse = _blurred(coarse[: sums.shape[0], : sums.shape[1]])
    return np.asarray((sums + trust * coarse) / (weights + trust))


def _blurred(frame: Floats) -> Floats:
    wide = np.pad(frame, 1, mode="edge")
    rows = wide[:-2] + 2 * wide[1:-1] + wide[2:]
    blurred: Floats = (rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:]) * np.float32(1 / 16)
    return blurred


def bridge(rows: Floats, missing: Flags) -> Floats:
    """Draw a straight line across each gap in the rows (y, x), in place. An empty row stays so."""
    _bridge(rows, np.broadcast_to(missing, rows.shape).copy())
    return rows


@kernel
def _bridge(rows: Floats, missing: Flags) -> None:
    height, width = rows.shape
    for y in range(height):
        known = -1
        for x in range(width + 1):
            if x < width and missing[y, x]:
                continue
            if known >= 0 or x < width:
                before, after = rows[y, known if known >= 0 else x], rows[y, x if x < width else known]
                for gap in range(known + 1, x):
                    rows[y, gap] = before + (after - before) * (gap - known) / (x - known)
            known = x
