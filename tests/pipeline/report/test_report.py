import base64
from html.parser import HTMLParser

import cv2
import nibabel
import numpy as np
import pytest
from skimage.transform import radon

import clearstack
import videos
from beamline import expose, grains, project
from commands import run, summary
from scenes import as_bytes, noisy, pan, picture, psnr, rms

NAME = "<img src=x onerror=\"alert('$body')\">&amp;"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.pictures = [], "", {}
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        attributes = dict(attributes)
        assert "href" not in attributes
        if "src" in attributes:
            content = base64.b64decode(
                attributes["src"].removeprefix("data:image/png;base64,"), validate=True
            )
            shown = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED)
            self.pictures.setdefault(attributes["alt"], []).append(shown)

    def handle_data(self, data):
        self.text += data + "|"


def job(folder, text):
    (folder / "job.toml").write_text('report = "pages/r.html"\n' + text)
    (outcome,) = clearstack.run(folder / "job.toml")["inputs"]
    assert outcome["status"] != "failed", outcome
    return Page(folder / "pages/r.html")


def test_a_region_and_its_page_show_those_pixels_and_keep_names_as_text(tmp_path):
    clean = pan(20, 60, 80)
    np.save(source := tmp_path / f"{NAME}.npy", given := as_bytes(noisy(clean, 15)))
    np.save(tmp_path / "mask.npy", mask := np.indices((60, 80))[1] == 33)
    words = "--region", "4:16,10:50,:64", "--mask", tmp_path / "mask.npy", "--report", tmp_path / "r.html"
    summary("denoise", source, target := tmp_path / f"{NAME}2.npy", *words)
    result, page, part = np.load(target), Page(tmp_path / "r.html"), np.s_[4:16, 10:50, :64]
    np.testing.assert_array_equal(result, clearstack.denoise(given[part], mask=mask[part[1:]]))
    np.testing.assert_array_equal(page.pictures["before"], given[part][2::4])
    np.testing.assert_array_equal(page.pictures["after"], result[2::4])
    assert (
        np.corrcoef(page.pictures["the removed part"][0].ravel(), (given - clean)[part][2].ravel())[0, 1]
        > 0.9
    )
    assert str(source) in page.text
    assert (page.tags.count("script"), page.tags.count("polyline"), page.tags.count("input")) == (1, 1, 3)
    assert "restoring|" in page.text
    assert "preset|balanced" in page.text
    again = run("denoise", source, tmp_path / "other.npy", *words)
    assert (again.returncode, (tmp_path / "other.npy").exists()) == (1, False)


def test_a_region_of_a_video_through_a_chain(tmp_path):
    source = videos.write(tmp_path / "in.mp4", videos.pictures(30, 48, 64, sigma=3), extras=["aac"])
    steps = '[[steps]]\ndo = "denoise"\npreset = "fast"\n[[steps]]\ndo = "upscale"\nfactor = 2'
    page = job(tmp_path, f'inputs = "in.mp4"\noutput = "out.mkv"\nregion = "20:99,9:39,16:"\n{steps}')
    assert psnr(videos.rgb(tmp_path / "out.mkv")[:, ::2, ::2], videos.rgb(source)[20:, 8:40, 16:]) > 28
    assert psnr(page.pictures["before"][0], page.pictures["after"][0]) > 28
    assert page.text.index("Settings: denoised") < page.text.index("Settings: upscaled")


def test_a_burst_from_some_frames_of_a_video(tmp_path):
    videos.write(tmp_path / "in.mp4", videos.pictures(8, 48, 64, sigma=3))
    page = job(tmp_path, 'inputs = "in.mp4"\noutput = "out.png"\nregion = "2:6"\n[[steps]]\ndo = "fuse"')
    assert "4 frames of 64x48, rgb" in page.text


def test_a_volume_is_cut_three_ways_and_its_region_keeps_its_place(tmp_path):
    affine = np.array([[0, -2.0, 0, 10], [1, 0, 0, 20], [0, 0, 3, 30], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(noisy(pan(9, 30, 40), 9).T, affine), tmp_path / "in.nii")
    page = job(
        tmp_path, 'inputs = "in.nii"\noutput = "out.nii"\nregion = "2:,3:,5:"\n[[steps]]\ndo = "denoise"'
    )
    assert [one.shape for one in page.pictures["after"][-3:]] == [(27, 35), (7, 35), (7, 27)]
    np.testing.assert_allclose(nibabel.load(tmp_path / "out.nii").affine[:, 3], affine @ [5, 3, 2, 1])


def test_a_burst_has_the_fate_of_each_shot(tmp_path):
    (tmp_path / "shots").mkdir()
    for name, shot in zip("abc", [picture(120, 140)] * 2 + [picture(120, 140, 1)], strict=True):
        cv2.imwrite(tmp_path / f"shots/<{name}>.png", as_bytes(noisy(shot, 5, ord(name))))
    page = job(
        tmp_path, 'inputs = "shots"\noutput = "out.png"\n[[steps]]\ndo = "fuse"\nreference = 1\nbits = 16'
    )
    assert "<a>.png|fused|<b>.png|the reference|<c>.png|left out: " in page.text
    assert rms(page.pictures["before"][0], page.pictures["after"][0]) < 12


def test_a_reconstruction_is_laid_over_its_back_projection(tmp_path):
    slices = pan(6, 32, 32) * (np.add.outer(*[(np.arange(32) - 16) ** 2] * 2) < 200)
    np.save(tmp_path / "in.npy", noisy(np.stack([radon(one, np.arange(45) * 4).T for one in slices], 1), 10))
    text = 'inputs = "in.npy"\noutput = "out.npy"\n[[steps]]\ndo = "reconstruct"\nangles = "0:180:45"'
    page = job(tmp_path, 'region = ":,1:5,:"\n' + text)
    assert 0 < rms(page.pictures["before"][0], page.pictures["after"][0]) < 20
    assert page.pictures["row 16"][0].shape == (4, 32)
    with pytest.raises(AssertionError, match="cuts the sinograms"):
        job(tmp_path, 'region = "1:,:,2:"\n' + text.replace(":45", ""))


def test_a_raw_scan_shows_its_sinogram_before_and_after_and_the_evidence_for_its_axis(tmp_path):
    lines = project(grains(), np.arange(120) * 1.5, 160, 75.5)
    for name, frames in expose(np.stack([lines] * 2, 1), stripes=0.02)._asdict().items():
        np.save(tmp_path / f"{name}.npy", frames)
    step = 'do = "reconstruct"\nflats = "flats.npy"\ndarks = "darks.npy"'
    page = job(tmp_path, f'inputs = "projections.npy"\noutput = "out.npy"\n[[steps]]\n{step}')
    before, after = (page.pictures[side][-1].astype(float) for side in ("before", "after"))
    assert before.shape == lines.shape
    assert np.corrcoef(after.ravel(), lines.ravel())[0, 1] > 0.999
    assert rms(np.diff(after.mean(0), 2)) < 0.3 * rms(np.diff(before.mean(0), 2))
    assert (
        np.corrcoef(page.pictures["as it was recorded, from 0 to 178.5 degrees"][0].ravel(), lines.ravel())[
            0, 1
        ]
        < -0.9
    )
    assert "The axis" in page.text
    assert "axis|column 75." in page.text
    assert rms(page.pictures["before"][0], page.pictures["after"][0]) < 20


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('region = "5:5"', "write it like"),
        ('region = "1,2,3"', "write it like"),
        ('region = "40:,:"', "starts at row 40, and there are 30"),
        ('report = "in.npy"', "ends in .html"),
        ('report = "out/r.html"', "lie in the output"),
    ],
)
def test_what_does_not_fit_is_refused_before_any_work(tmp_path, line, cause):
    np.save(tmp_path / "in.npy", as_bytes(pan(2, 30, 40)))
    (tmp_path / "job.toml").write_text(
        f'inputs = "in.npy"\noutput = "out"\n{line}\n[[steps]]\ndo = "denoise"'
    )
    try:
        complaint = clearstack.run(tmp_path / "job.toml")["inputs"][0]["error"]
    except ValueError as error:
        complaint = str(error)
    assert cause in complaint
    assert not list(tmp_path.glob("out/*"))


@pytest.mark.parametrize("turned", [False, True])
def test_repairs_are_marked_where_they_were_made(tmp_path, turned):
    given = np.stack([as_bytes(noisy(pan(60, 64, 96), 4))] * 3, -1)
    given[20, 10:16, 30:40], given[53, 40:42, 50:52], given[:, 50, 70] = 0, 0, 255
    matrix = [0, -65536, 0, 65536, 0, 0, 0, 0, 1 << 30] if turned else None
    videos.write(tmp_path / "in.mov", given, codec="png", pixels="rgb24", matrix=matrix)
    step = {"do": "denoise", "preset": "fast", "repair": "dust,hot-pixels"}
    clearstack.process(tmp_path / "in.mov", tmp_path / "out.npy", step, report=tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert "frame 20, " in page.text
    assert "red: dust; cyan: hot pixels" in page.text
    marked = np.rot90(page.pictures["marked"][0], -turned)
    red, cyan = (np.argwhere((marked == colour).all(-1)) for colour in ((0, 0, 255), (255, 255, 0)))
    assert [*red.min(0), *red.max(0)] == [9, 29, 16, 40]
    assert cyan.mean(0).tolist() == [50, 70]
