"""Video files, through PyAV."""

CONTAINERS = {".mkv": "matroska", ".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".webm": "webm"}
TEXT_AS_VIDEO = ("tty", "bin", "xbin", "adf", "idf")  # demuxers that would draw a text file as frames


def reads_pictures(demuxer: str) -> bool:
    """Whether this demuxer of FFmpeg's takes a still picture, or a stream of them."""
    return demuxer == "image2" or demuxer.endswith("_pipe")
