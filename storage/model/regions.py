"""Cropping a clip to a region, on which settings can be tried."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

from clearstack.storage.model.choices import Region
from clearstack.storage.model.clip import Clip, Frame, stack_frames
from clearstack.storage.model.errors import FileError
from clearstack.storage.model.layout import Box, Layout, shrunk


def box_of(region: Region, layout: Layout) -> Box:
    """The box that a region means. It lies in the first volume, and starts on a whole chroma sample."""
    steps = 1, layout.subsampling[0] * (1 + layout.interlaced), layout.subsampling[1]
    spans = []
    for name, span, side, step in zip(
        (layout.frame_word, "row", "column"), region, layout.sides, steps, strict=True
    ):
        if (span.start or 0) >= side:
            raise ValueError(
                f"the region starts at {name} {span.start}, and there are {side}: give one inside them"
            )
        start, stop, _ = span.indices(side)
        spans.append(slice(start // step * step, min(-(-stop // step) * step, side)))
    return spans[0], spans[1], spans[2]


def cropped(clip: Clip, box: Box) -> Clip:
    """The clip within a box. It loses what belongs to the whole: the sound, and its format's header."""
    length, height, width = (span.stop - span.start for span in box)
    slices = clip.layout.slices and length
    layout = replace(clip.layout, length=length, height=height, width=width, slices=slices)

    def frames(skipped: int = 0) -> Iterator[Frame]:
        inside = _frames_in(clip, (slice(box[0].start + skipped, box[0].stop), *box[1:]))
        if not (first := next(inside, None)):
            raise FileError(f"the clip ends before frame {box[0].start}: give an earlier region")
        origin = first.start - skipped
        return (frame._replace(start=frame.start - origin) for frame in itertools.chain([first], inside))

    names, files = clip.names[box[0]], clip.files[box[0]] if clip.names else clip.files
    geometry = clip.geometry.moved([span.start for span in box])
    seek = frames if clip.seeks_exactly else None
    bare = replace(clip, stack=None, seek=seek, index=None, times=None, container=None, header=None)
    bare = replace(
        bare, acquisition=clip.acquisition and replace(clip.acquisition, region=(clip.layout, box))
    )
    bare = replace(bare, playback=clip.playback and clip.playback.skipping(box[0].start))
    return replace(bare, layout=layout, frames=frames, names=names, files=files, geometry=geometry)


def _frames_in(clip: Clip, box: Box) -> Iterator[Frame]:
    if clip.stack:
        return stack_frames(clip.stack, clip.times, box[0].start, box)
    insides = [shrunk(box, clip.layout.steps(c))[1:] for c in range(clip.layout.channels)]
    return (
        frame._replace(planes=[plane[inside] for plane, inside in zip(frame.planes, insides, strict=True)])
        for frame in itertools.islice(clip.frames_from(box[0].start), box[0].stop - box[0].start)
    )
