"""The one way through a run."""

from dataclasses import replace

import cv2
import numpy as np

import videos
from clearstack.jobs.execution import execute
from clearstack.runtime.files import inputs
from clearstack.runtime.progress import Progress
from clearstack.settings.request import Request, Step
from clearstack.settings.resources import Resources
from clearstack.settings.verbs import Denoise
from scenes import as_bytes, noisy, pan

FAST = Step(settings=Denoise(preset="fast"))


def test_the_input_is_opened_once_for_all_that_reads_it(tmp_path, monkeypatch):
    np.save(source := tmp_path / "in.npy", as_bytes(noisy(pan(2, 48, 64), 6)))
    cv2.imwrite(str(mask := tmp_path / "mask.png"), np.eye(48, 64, dtype=np.uint8))
    opened, open_clip = [], inputs.open_clip
    monkeypatch.setattr(
        inputs,
        "open_clip",
        lambda path, *more, **named: opened.append(path) or open_clip(path, *more, **named),
    )
    step = Step(settings=Denoise(method="cawf"), mask=mask, error_map=tmp_path / "errors.npy")
    options = {"region": "0:32,0:32", "report": tmp_path / "page.html"}
    request = Request.checked(options, source=source, target=tmp_path / "out.npy", steps=(step,))
    execute(request, Resources(workers=1), Progress(quiet=True))
    assert opened == [source, mask]
    assert np.load(request.target).shape == np.load(request.error_map).shape == (2, 32, 32)
    assert request.report.exists()


def test_a_chain_keeps_the_sound_of_a_video_whose_length_is_misjudged(tmp_path, monkeypatch):
    source, open_clip = videos.write(tmp_path / "in.mp4", videos.pictures(), extras=["aac"]), inputs.open_clip

    def misjudged(path, *more, **named):
        clip = open_clip(path, *more, **named)
        return replace(clip, layout=replace(clip.layout, length=clip.layout.length + 2 * (path == source)))

    monkeypatch.setattr(inputs, "open_clip", misjudged)
    request = Request(source=source, target=tmp_path / "out.mkv", steps=(FAST, FAST))
    assert execute(request, Resources(workers=1), Progress(quiet=True)).frames == len(videos.pictures())
    assert videos.sound(request.target) == videos.sound(source)
    assert set(tmp_path.iterdir()) == {source, request.target}
