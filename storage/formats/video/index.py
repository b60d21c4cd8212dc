"""Finding from a video's packets alone which frames it has, and at which of them decoding can start."""

from array import array
from collections.abc import Iterable
from typing import Any

import av
import numpy as np

from clearstack.storage.formats.video.bitstreams import KeyFrames, is_hidden_vp8
from clearstack.storage.formats.video.decoding import Video, damaged
from clearstack.storage.formats.video.demuxing import (
    can_jump,
    demuxer_of,
    is_bare,
    main_stream,
    open_container,
)
from clearstack.storage.formats.video.entering import Entrances
from clearstack.storage.formats.video.timing.joins import has_leap
from clearstack.storage.formats.video.wholeness import whole_packets
from clearstack.storage.model.clip import Index
from clearstack.storage.model.layout import Array

_UNKNOWN = -(1 << 63)
_COLUMNS = ("pts", "duration", "position", "size", "time", "hidden", "key", "alone")
_PLAYLISTS = ("hls", "concat", "dash")
_INTRA_OVERLAP, _CLOSED_OVERLAP, _OPEN_OVERLAP = 1, 2, 8
_LONGEST_PLACEHOLDER = 8  # bytes of an MPEG-4 frame that is not coded
_LONGEST_FIELD = 0.75  # of a frame's duration


def index_of(video: Video) -> Index:
    with open_container(video.path) as container:
        stream, demuxer = main_stream(container), demuxer_of(container)
        tabled = len(stream.index_entries)  # reading adds to them
        with whole_packets(video.path, container, stream, from_start=True) as whole:
            packets = _table(video, whole, stream.codec_context)
        shown = _shown(packets, video.first_pts)
        obstacle = (
            _of_times(packets[shown], video.first_pts, stream.codec_context)
            or "its timestamps leap" * has_leap(packets["pts"][shown], demuxer, video.playback.period)
            or _of_codec(video, packets, stream.codec_context, demuxer)
            or _of_container(packets, shown, demuxer, tabled)
        )
    if obstacle:
        return Index(None, [0], video.frames, obstacle=obstacle)
    if is_bare(demuxer):  # whose demuxer tells only which block it had read
        packets["position"] = np.cumsum(packets["size"]) - packets["size"]
    starts = np.sort(packets["pts"][shown])
    keys = _entry_packets(video, packets, shown, starts)
    entries = np.searchsorted(starts, packets["pts"][keys])
    entries[0] = 0
    pts, durations = _narrowed(packets["pts"]), _narrowed(packets["duration"])
    places = tuple(_narrowed(packets[name][keys]) for name in ("position", "size", "time"))
    entrances = Entrances(video, demuxer, pts, durations, shown, _narrowed(entries), _narrowed(keys), places)
    return Index(len(starts), entries.tolist(), entrances.frames_from, _overlap(packets))


def _table(video: Video, packets: Iterable[Any], context: Any) -> Array:
    """A row for each packet, in the order of decoding."""
    rows, key_frames, is_vp8 = array("q"), KeyFrames(context), context.codec.canonical_name == "vp8"
    try:
        for packet in packets:
            if size := packet.size:
                pts, dts, position, key = packet.pts, packet.dts, packet.pos, packet.is_keyframe
                pts = _UNKNOWN if pts is None else pts
                hidden = packet.is_discard or (is_vp8 and is_hidden_vp8(packet))
                rows.extend((pts, packet.duration or 0, -1 if position is None else position, size))
                alone = key and key_frames.stands_alone(packet)
                rows.extend((pts if dts is None else dts, hidden, key, alone))
    except av.FFmpegError as error:
        raise damaged(video.path, len(rows) // len(_COLUMNS), error) from error
    return np.frombuffer(rows, [(name, np.int64) for name in _COLUMNS])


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
    if first_pts is None or _UNKNOWN in pts:
        return "some of its frames have no timestamp"
    # Frames are reordered only within a group, and those that lead a key frame still follow the last group.
    goes_back = np.maximum.accumulate(pts)[:-1] > np.minimum.accumulate(pts[::-1])[::-1][1:]
    if pts.min() != first_pts or goes_back[shown["key"][1:] > 0 if context.codec.reorder else ...].any():
        return "its timestamps go back"
    if len(np.unique(pts)) < len(pts):
        return "some of its frames share a timestamp"
    return ""


def _of_codec(video: Video, packets: Array, context: Any, demuxer: str) -> str:
    """Why packets and frames would not pair up, or a key frame would not be enough."""
    codec, rate = context.codec.canonical_name, context.framerate
    if not packets["alone"][: np.argmax(packets["pts"] == video.first_pts) + 1].any():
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
