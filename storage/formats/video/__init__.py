"""Video files, through PyAV."""

from typing import NamedTuple


class Container(NamedTuple):
    """A kind of file that is written, and what it holds besides the frames."""

    ending: str
    muxer: str
    record: str | None  # the tag for the record of the run
    sound: str | None  # the encoder for sound that cannot be copied. "pcm" takes the depth that it needs.
    text: str | None = None  # and for subtitles
    sound_rate: int | None = None  # if it must be that
    copied: tuple[str, ...] | None = None  # the only other streams, where a muxer takes more than players do
    steady: bool = False  # it has one rate and no timestamps, and all streams start together
    chapters: bool = False

    @property
    def is_matroska(self) -> bool:
        return self.muxer in ("matroska", "webm")


_SURROUND = ("ac3", "eac3", "dts", "truehd")
_PICTURES = ("h264", "hevc", "mpeg2video")
_IN_BROADCASTS = (*_PICTURES, *_SURROUND, "aac", "aac_latm", "mp2", "mp3", "opus", "s302m", "dvb_subtitle")
_ON_DISCS = (*_PICTURES, *_SURROUND, "pcm_bluray", "hdmv_pgs_subtitle")
_IN_AVI = ("ac3", "mp2", "mp3", "pcm_u8", "pcm_s16le", "pcm_s24le", "pcm_s32le", "pcm_f32le")

MKV = Container(".mkv", "matroska", "clearstack", "flac", "subrip", chapters=True)
Y4M = Container(".y4m", "yuv4mpegpipe", None, None, copied=(), steady=True)
_MP4 = Container(".mp4", "mp4", "keywords", "aac", "mov_text", chapters=True)  # it keeps only tags it knows
_M2TS = Container(".m2ts", "mpegts", None, "ac3", sound_rate=48000, copied=_ON_DISCS)
_TS = Container(".ts", "mpegts", None, "aac", copied=_IN_BROADCASTS)
CONTAINERS = {
    container.ending: container
    for container in (
        MKV,
        _MP4,
        _MP4._replace(ending=".m4v"),
        Container(".mov", "mov", "clearstack", "aac", "mov_text", chapters=True),
        Container(".webm", "webm", "clearstack", "libopus", "webvtt", 48000, chapters=True),
        Container(".avi", "avi", "IKEY", "pcm", copied=_IN_AVI, steady=True),
        Container(".mxf", "mxf", "comment_clearstack", "pcm", sound_rate=48000, copied=(), steady=True),
        _TS,
        _TS._replace(ending=".m2t"),
        _M2TS,
        _M2TS._replace(ending=".mts"),
        Y4M,
    )
}
TEXT_AS_VIDEO = ("tty", "bin", "xbin", "adf", "idf")  # demuxers that would draw a text file as frames


def reads_pictures(demuxer: str) -> bool:
    """Whether this demuxer of FFmpeg's takes a still picture, or a stream of them."""
    return demuxer == "image2" or demuxer.endswith("_pipe")
