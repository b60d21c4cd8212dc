import signal
from fractions import Fraction

import av
import cv2
import nibabel
import numpy as np
import pytest
import tifffile

import clearstack
import scans
import videos
from clearstack.settings.psf import as_psf
from clearstack.storage.model.errors import FileError
from commands import run, start, summary, wait_for
from scenes import as_bytes, noisy, pan, picture, psnr

TABLE = np.array([[0, 0.25, 0.5], [1.5, 2, 0.125]])


def job(folder, source, output, *steps):
    tables = "".join(f"[[steps]]\n{step}\n" for step in steps)
    (folder / "job.toml").write_text(f'inputs = "{source}"\noutput = "{output}"\n{tables}')
    (outcome,) = clearstack.run(folder / "job.toml")["inputs"]
    assert outcome["status"] != "failed", outcome
    return outcome["status"]


@pytest.mark.parametrize(
    "content",
    [
        b"0 .25 5e-1\n1.5 2 0.125",
        b"\xef\xbb\xbf# mine\r\n0, 0.25, 0.5,\r\n\r\n1.5, 2, 0.125,\r\n,,,\r\n",
        b"sep=;\n0;0,25;0,5\n1,5;2;0,125\n",
        b'"0","0,25","0,5"\n"1,5","2","0,125"\n',
        b"0 0,25 0,5\n1,5 2 0,125\n",
        "0\t0.25\t0.5\n1.5\t2\t0.125\n".encode("utf-16"),
    ],
)
def test_a_psf_as_text_however_it_is_saved(tmp_path, content):
    (tmp_path / "psf.csv").write_bytes(content)
    assert as_psf(tmp_path / "psf.csv") == as_psf(TABLE)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2", "line 1: 'a' is not"),
        ("#DIV/0!,2\n1,2", "'#DIV/0!' is not"),
        ("1 2\n3", "line 2 has 1"),
        ("0,1,2\n5,1,3", "no header"),
        ("\n", "no numbers"),
        ("0,25\n0,5", "decimal"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, text, cause):
    (tmp_path / "psf.txt").write_text(text)
    with pytest.raises(FileError, match=cause):
        as_psf(tmp_path / "psf.txt")


def test_a_psf_as_a_picture_or_a_volume(tmp_path):
    cv2.imwrite(tmp_path / "a.png", np.uint8(8 * TABLE))
    assert as_psf(tmp_path / "a.png") == as_psf(TABLE)
    deep = np.float32([TABLE, 2 * TABLE])
    tifffile.imwrite(tmp_path / "a.tif", deep, photometric="minisblack")
    np.save(tmp_path / "a.npy", deep)
    (tmp_path / "a.txt").write_text(
        "\n\n".join("\n".join(" ".join(map(str, row)) for row in part) for part in deep)
    )
    assert {as_psf(tmp_path / f"a.{suffix}") for suffix in ("tif", "npy", "txt")} == {as_psf(deep)}


def test_an_upscaled_video_keeps_its_sound_and_its_shape(tmp_path):
    frames, tags = videos.pictures(5, 26, 38, sigma=1), {"sample_aspect_ratio": Fraction(4, 3)}
    source = videos.write(tmp_path / "in.mp4", frames, tags=tags, extras=["aac"])
    assert summary("upscale", source, tmp_path / "out.mp4", "--factor", 3)["width"] == 114
    assert videos.sound(tmp_path / "out.mp4") == videos.sound(source)
    with av.open(str(tmp_path / "out.mp4")) as container:
        assert container.streams.video[0].sample_aspect_ratio == Fraction(4, 3)
    assert (
        psnr(videos.rgb(tmp_path / "out.mp4").reshape(5, 26, 3, 38, 3, 3).mean((2, 4)), videos.rgb(source))
        > 38
    )


def test_an_upscaled_scan_keeps_its_place(tmp_path):
    volume = noisy(scans.phantom(3, 24), 10).astype(np.int16)
    scans.write_series(tmp_path / "in", volume)
    job(tmp_path, "in", "out", 'do = "deblur"\npsf = "gaussian:0.5"', 'do = "upscale"\nfactor = 2')
    (before, _), (after, values) = (scans.read_series(tmp_path / name) for name in ("in", "out"))
    assert values.shape == (3, 48, 48)
    assert values.mean() == pytest.approx(volume.mean(), abs=2)
    for old, new in zip(before, after, strict=True):
        row, column = np.divide(old.PixelSpacing, 2)
        np.testing.assert_allclose(new.PixelSpacing, (row, column))
        np.testing.assert_allclose(
            new.ImagePositionPatient, np.subtract(old.ImagePositionPatient, (column / 2, row / 2, 0))
        )
    affine = np.array([[0, -2.0, 0, 10], [1, 0, 0, 20], [0, 0, 3, 30], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(volume.T, affine), tmp_path / "in.nii")
    job(tmp_path, "in.nii", "out.nii", 'do = "upscale"\nfactor = 2')
    image = nibabel.load(tmp_path / "out.nii")
    assert (image.shape, image.header.get_zooms()) == ((48, 48, 3), (0.5, 1, 3))
    np.testing.assert_allclose(image.affine @ [2.5, 0.5, 1, 1], affine @ [1, 0, 1, 1])


def test_a_job_with_an_error_map_sees_a_changed_psf(tmp_path):
    np.save(tmp_path / "in.npy", given := noisy(picture(30, 40), 3))
    np.savetxt(tmp_path / "psf.txt", TABLE)
    step = 'do = "deblur"\npsf = "psf.txt"\nmethod = "cawf"\nerror_map = "errors/{stem}.tif"'
    assert [job(tmp_path, "in.npy", "out.npy", step) for _ in range(2)] == ["done", "skipped"]
    np.savetxt(tmp_path / "psf.txt", TABLE[::-1])
    assert job(tmp_path, "in.npy", "out.npy", step) == "done"
    result, error = clearstack.deblur(given, TABLE[::-1], method="cawf", error_map=True)
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), result)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "errors/in.tif"), error)


def test_a_killed_deblurring_goes_on_to_the_same_result(tmp_path):
    np.save(tmp_path / "in.npy", given := as_bytes(noisy(pan(192, 24, 24, (0, 1)), 3)))
    words = "deblur", tmp_path / "in.npy", tmp_path / "out.npy", "--psf", "motion:4,20", "--workers", 1
    process = start(*words)
    wait_for(lambda: list(tmp_path.glob("**/done/*")), process)
    process.send_signal(signal.SIGKILL)
    process.communicate()
    assert summary(*words)["tiles_reused"] >= 1
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), clearstack.deblur(given, "motion:4,20"))


def test_an_error_map_never_takes_the_place_of_the_result(tmp_path):
    np.save(tmp_path / "in.npy", picture(30, 40))
    done = run("denoise", "in.npy", "a.npy", "--method", "cawf", "--error-map", "./a.npy", cwd=tmp_path)
    assert (done.returncode, "give each its own name" in done.stderr) == (1, True)
