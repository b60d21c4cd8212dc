"""Other denoisers of grey video, each as a whole process: peers.py NAME IN.npy OUT.npy SIGMA THREADS.

None is a dependency. Each is looked for in the Python that PEER_PYTHON names, and else in this one.
They are told the true sigma, times the factor that scored best.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

_PROBES = {"bm3dcpu": "import vapoursynth; vapoursynth.core.bm3dcpu", "opencv-nlm": "import cv2"}


def installed() -> dict[str, list[str]]:
    """The command of each peer that can run."""
    found = {}
    for name, probe in _PROBES.items():
        for python in filter(None, (os.environ.get("PEER_PYTHON"), sys.executable)):
            if subprocess.run([python, "-c", probe], capture_output=True).returncode == 0:
                found[name] = [python, __file__, name]
                break
    return found


def _bm3dcpu(noisy: np.ndarray, sigma: float, threads: int) -> np.ndarray:
    import vapoursynth

    core, (length, height, width) = vapoursynth.core, noisy.shape
    core.num_threads, core.max_cache_size = threads, 4000
    canvas = core.std.BlankClip(format=vapoursynth.GRAYS, length=length, height=height, width=width)

    def painted(n, f):
        f = f.copy()
        np.divide(noisy[n], 255, out=np.asarray(f[0]), casting="unsafe")
        return f

    source, estimate = core.std.ModifyFrame(canvas, canvas, painted), None
    for _ in ("threshold", "wiener"):
        estimate = core.bm3dcpu.BM3Dv2(source, ref=estimate, sigma=1.75 * sigma, radius=3, block_step=4)
    return np.stack([255 * np.asarray(frame[0]) for frame in estimate.frames()])


def _opencv_nlm(noisy: np.ndarray, sigma: float, threads: int) -> np.ndarray:
    import cv2

    cv2.setNumThreads(threads)
    frames = np.pad(noisy.round().clip(0, 255).astype(np.uint8), [(2, 2), (0, 0), (0, 0)], mode="reflect")
    options = {"h": 0.95 * sigma, "templateWindowSize": 7, "searchWindowSize": 9}
    windows = (list(frames[t : t + 5]) for t in range(len(noisy)))
    return np.stack([cv2.fastNlMeansDenoisingMulti(window, 2, 5, **options) for window in windows])


if __name__ == "__main__":
    name, source, target, sigma, threads = sys.argv[1:]
    peer = {"bm3dcpu": _bm3dcpu, "opencv-nlm": _opencv_nlm}[name]
    np.save(Path(target), peer(np.load(source, mmap_mode="r"), float(sigma), int(threads)))
