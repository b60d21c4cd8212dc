"""Finding from a video's packets alone which frames it has, and at which of them decoding can start."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import av
import numpy as np

from clearstack.storage.formats.video.concealing import ByGroups, InTurn
from clearstack.storage.formats.video.decoding import Video, offering_to_conceal
from clearstack.storage.formats.video.entering import Entrances
from clearstack.storage.formats.video.packets import survey_of
from clearstack.storage.formats.video.salvaging import can_be_picky
from clearstack.storage.formats.video.structure.demuxing import (
    can_jump,
    demuxer_of,
    is_bare,
    main_stream,
    open_container,
    packets_from,
)
from clearstack.storage.formats.video.structure.losses import Damage, Pace, lost_times
from clearstack.storage.formats.video.timing.joins import has_leap
from clearstack.storage.formats.video.timing.stamps import UNKNOWN
from clearstack.storage.model.clip import Frame, Index
from clearstack.storage.model.layout import Array

_PLAYLISTS = ("hls", "concat", "dash")
_INTRA_OVERLAP, _CLOSED_OVERLAP, _OPEN_OVERLAP = 1, 2, 8
_KEYS_TRIED = 8
_LONGEST_PLACEHOLDER = 8  # bytes of an MPEG-4 frame that is not coded
_LONGEST_FIELD = 0.75  # of a frame's duration


def index_of(video: Video) -> Index:
    return _indexed(video)[0]


def starts_with_lost(video: Video) -> Array | None:
    """The times of all frames of a damaged video, where they can be known without decoding."""
    concealer = _indexed(video)[1]
    if isinstance(concealer, ByGroups) and concealer.entrances.damage.found and video.origin is None:
        return concealer.entrances.starts
    return None


@dataclass(frozen=True)
class Concealed:
    """A video that is read past its damage. Its index comes first, to tell which frames are lost."""

    video: Video

    @cached_property
    def _concealer(self) -> ByGroups | InTurn:
        return _indexed(self.video)[1]

    def frames(self, first: int = 0) -> Iterator[Frame]:
        yield from self._concealer.frames(first)


def _indexed(video: Video) -> tuple[Index, ByGroups | InTurn]:
    with open_container(video.path) as container, offering_to_conceal(video.conceal):
        context, demuxer = main_stream(container).codec_context, demuxer_of(container)
        packets, tabled, damage = survey_of(video, container)
        first_pts = _first_time(video, packets, damage)
        shown = _shown(packets, first_pts)
        obstacle = (
            _of_times(packets[shown], first_pts, context)
            or _of_leaps(video, packets["pts"][shown], demuxer, damage)
            or _of_codec(video, packets, context, demuxer, damage)
            or _of_container(packets, shown, demuxer, tabled)
        )
        picky = not obstacle and _is_picky(video, context, damage)
    times = packets["pts" if video.origin is None else "time"]
    in_turn = InTurn(video, damage, pace := Pace.of(video.playback, times[times != UNKNOWN], packets["size"]))
    if obstacle:
        return Index(None, [0], in_turn.frames if video.conceal else video.frames, obstacle=obstacle), in_turn
    entrances = _entrances(video, demuxer, packets, shown, damage, pace, picky)
    by_groups = ByGroups(entrances, in_turn)
    frames_from = by_groups.frames_from if video.conceal else entrances.frames_from
    return Index(entrances.length, entrances.entries.tolist(), frames_from, _overlap(packets)), by_groups


def _entrances(
    video: Video, demuxer: str, packets: Array, shown: Array, damage: Damage, pace: Pace, picky: bool
) -> Entrances:
    if is_bare(demuxer):  # whose demuxer tells only which block it had read
        packets["position"] = np.cumsum(packets["size"]) - packets["size"]
    lost = lost_times(packets["pts"][shown], packets["position"][shown], np.flatnonzero(shown), damage, pace)
    starts = np.union1d(packets["pts"][shown], lost)
    keys = _entry_packets(video, packets, shown, starts)
    entries = np.searchsorted(starts, packets["pts"][keys])
    entries[0] = 0
    pts, durations = _narrowed(packets["pts"]), _narrowed(packets["duration"])
    places = tuple(_narrowed(packets[name][keys]) for name in ("position", "size", "time"))
    ways = _narrowed(entries), _narrowed(keys), places
    return Entrances(video, demuxer, pts, durations, shown, *ways, lost, damage, picky)


def _first_time(video: Video, packets: Array, damage: Damage) -> int | None:
    """Of the first frame that has a packet, even if damage keeps that from decoding."""
    if damage.first is None:
        return video.first_pts
    return int(packets["pts"][(packets["pts"] >= damage.first) & (packets["hidden"] == 0)].min())


def _is_picky(video: Video, context: Any, damage: Damage) -> bool:
    def keys() -> Iterator[Any]:
        with packets_from(video.path, "", None, damage.found) as packets:
            yield from itertools.islice((one for one in packets if one.is_keyframe), _KEYS_TRIED)

    return can_be_picky(context, keys())


def _shown(packets: Array, first_pts: int | None) -> Array:
    """Which packets give a frame. A stream that was cut starts with some that lack their references."""
    pts = packets["pts"]
    shown: Array = packets["hidden"] == 0
    first = np.argmax(shown & (pts == first_pts))
    leading = np.logical_and.accumulate((pts[first + 1 :] < pts[first]) & (packets["key"][first + 1 :] == 0))
    shown[:first] &= pts[:first] > pts[first]
    shown[first + 1 :] &= ~leading
    return shown


def _of_times(shown: Array, first_pts: int | None, context: Any) -> str:
    """Why the timestamps, once sorted, would not be those of the frames in their order."""
    pts = shown["pts"]
    if first_pts is None or UNKNOWN in pts:
        return "some of its frames have no timestamp"
    # Frames are reordered only within a group, and those that lead a key frame still follow the last group.
    goes_back = np.maximum.accumulate(pts)[:-1] > np.minimum.accumulate(pts[::-1])[::-1][1:]
    if pts.min() != first_pts or goes_back[shown["key"][1:] > 0 if context.codec.reorder else ...].any():
        return "its timestamps go back"
    if len(np.unique(pts)) < len(pts):
        return "some of its frames share a timestamp"
    return ""


def _of_leaps(video: Video, starts: Array, demuxer: str, damage: Damage) -> str:
    """A long hole in one recording is no obstacle, since the frames after it keep their times."""
    leaps = has_leap(starts, demuxer, video.playback.period)
    return "its timestamps leap" if leaps and (not damage.found or len(video.recordings) > 1) else ""


def _of_codec(video: Video, packets: Array, context: Any, demuxer: str, damage: Damage) -> str:
    """Why packets and frames would not pair up, or a key frame would not be enough."""
    codec, rate = context.codec.canonical_name, context.framerate
    opening = packets[: np.argmax(packets["pts"] == video.first_pts) + 1]
    if damage.first is None and not opening["alone"].any():
        return "it does not start with a key frame"
    if packets["key"].sum() > packets["alone"].sum() == 1:
        return "its key frames depend on earlier frames"
    if codec == "mpeg4" and packets["size"].min() <= _LONGEST_PLACEHOLDER:
        return "some of its frames are packed together or left out"
    if codec in ("h264", "hevc") and demuxer in ("avi", "asf") and context.has_b_frames:
        return "its timestamps do not tell the order of its frames"
    if codec == "h264" and video.layout.interlaced and rate:
        periods = packets["duration"] * float(rate * video.playback.time_base)
        if demuxer == "mpegts" and ((periods > 0) & (periods < _LONGEST_FIELD)).any():
            return "its fields are coded apart"
    if av.VideoFormat(video.playback.pixel_format).has_palette and codec != "png":
        return "its palette passes from frame to frame"
    return ""


def _of_container(packets: Array, shown: Array, demuxer: str, tabled: int) -> str:
    """`tabled` is the number of packets that the file's own table lists."""
    if demuxer in _PLAYLISTS:
        return "it is a playlist"
    # Between two edits lies a key frame that is not shown. A decoder may drop frames after it.
    between = packets[slice(*np.flatnonzero(shown)[[0, -1]])]
    if (between["key"] & between["hidden"]).any() and _has_open_groups(packets):
        return "its edit list joins open groups of pictures"
    if packets["key"].sum() > 1 and (not can_jump(demuxer) or (demuxer == "avi" and tabled < len(packets))):
        return "it has no table of its key frames"
    return ""


def _entry_packets(video: Video, packets: Array, shown: Array, starts: Array) -> Array:
    """The numbers of the packets that decoding can start at. For the first frame, it reads from the start."""
    pts = packets["pts"]
    usable = shown & (packets["alone"] > 0) & (packets["position"] >= 0) & (pts > starts[0])
    if video.origin:  # a decoder that lags gives an AVI's last frame no time, so it follows the one before
        usable &= pts < starts[-1]
    usable[0] = True
    return np.flatnonzero(usable)


def _overlap(packets: Array) -> int:
    if packets["key"].all():
        return _INTRA_OVERLAP
    return _OPEN_OVERLAP if _has_open_groups(packets) else _CLOSED_OVERLAP


def _has_open_groups(packets: Array) -> bool:
    """Whether a frame is decoded after a key frame, and shown before it."""
    pts, key = packets["pts"], packets["key"] > 0
    return bool((key[:-1] & ~key[1:] & (pts[1:] < pts[:-1])).any())


def _narrowed(column: Array) -> Array:
    """A copy, of half the size where that holds it."""
    narrow = column.astype(np.int32)
    return narrow if np.array_equal(narrow, column) else column.copy()
