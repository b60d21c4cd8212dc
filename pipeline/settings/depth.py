"""The depth of a result: its type and scale, and the one rounding from the filter's floats."""

from dataclasses import dataclass, replace

import numpy as np

from clearstack.storage.model.clip import Clip, Coding
from clearstack.storage.model.layout import Array, Layout
from clearstack.storage.model.packing import Packing, rescaled_attributes
from clearstack.tasks.kernels.jit import Floats
from clearstack.tasks.pixels.scaling import Scale


@dataclass(frozen=True)
class Depth:
    """The dtype and scale of a result, and the way there from the input's values."""

    dtype: str
    bits: int | None = None  # as in a layout
    gain: float = 1.0  # from the input's values to the result's
    chosen: bool = False  # by the user; otherwise it is the input's

    def rounded(self, floats: Floats, scale: Scale) -> Array:
        """The result's values, for (t, y, x) floats that `scale` takes to the input's."""
        if self.gain == 1:
            return scale.undo(floats, np.dtype(self.dtype), self.bits)
        out, scale = np.empty(floats.shape, self.dtype), scale._replace(offset=scale.offset * self.gain)
        for t, frame in enumerate(floats):  # a frame at a time keeps the copies small
            out[t] = scale.undo(frame[None] * np.float32(self.gain), out.dtype, self.bits)[0]
        return out

    def converted(self, values: Array) -> Array:
        """The result's values, for (t, y, x) values of the input that no filter touched. It may be a view."""
        values = np.ma.getdata(values)
        if not self.chosen or self.dtype == "float32":
            return values.astype(self.dtype, copy=False)
        return self.rounded(values, Scale())

    def layout_of(self, layout: Layout) -> Layout:
        if not self.chosen:
            return layout
        padding = layout.padding
        if padding is not None:
            padding = float(self.converted(np.full((1, 1, 1), padding, np.float32)).item())
        return replace(layout, dtype=self.dtype, bits=self.bits, padding=padding)

    def describe(self, clip: Clip) -> Clip:
        """The description of a clip, once its values have this depth."""
        if not self.chosen:
            return clip
        layout, playback = self.layout_of(clip.layout), clip.playback
        if playback:
            from clearstack.storage.formats.video.pixels import format_name

            playback = replace(playback, pixel_format=format_name(layout))
        return replace(
            clip,
            layout=layout,
            playback=playback,
            attributes=rescaled_attributes(clip.attributes, self.gain, self.dtype),
            packing=Packing(),
            stored_bits=None,
            gain=(clip.gain or 1.0) * self.gain,
        )

    def extra_bytes(self, source: Layout) -> float:
        """What one copy of a pixel takes more than in the input."""
        return max(self.layout_of(source).bytes_per_pixel - source.bytes_per_pixel, 0)


UNROUNDED = Depth("float32", chosen=True)  # between two stages of one recipe


def choose_depth(source: Layout, bits: int | None, coding: Coding | None = None) -> Depth:
    """The depth that `bits` means for this input, or the input's own if it is None."""
    if bits is None:
        return Depth(source.dtype, source.bits)
    shifted, stored_bits = coding or Coding()
    own = source.depth if stored_bits is None else stored_bits
    if bits == 32:  # the floats remember their full scale, so that a later step can round them
        return Depth("float32", own or None, chosen=True)
    if not own:
        held = "measurements with a slope or an intercept" if stored_bits == 0 else source.dtype
        raise ValueError(
            f"bits is {bits}, but the values are {held}, with no full scale to map to {2**bits - 1}: "
            "give 32, or leave it out"
        )
    shifted = source.colour == "yuv" or (shifted and source.colour == "grey")
    gain = 2.0 ** (bits - own) if shifted else (2**bits - 1) / (2**own - 1)
    return Depth("uint8" if bits == 8 else "uint16", None if bits in (8, 16) else bits, gain, chosen=True)
