"""The choice of repairs and of the chroma's strength, at each door."""

import numpy as np
import pytest

import clearstack
from clearstack.recipes.methods import settings_for
from clearstack.settings.failures import JobFileError
from clearstack.settings.verbs import Denoise, Fuse
from clearstack.storage.formats.reading import open_clip
from commands import run, summary
from scenes import as_bytes, noisy, pan

CLIP = as_bytes(noisy(pan(3, 32, 32), 6))
JOB = 'inputs = "in.npy"\noutput = "job.zarr"\n[[steps]]\ndo = "denoise"\npreset = "fast"\n'


def test_defaults_leave_the_document_as_the_first_release_wrote_it():
    settings = settings_for(Denoise, repair=["auto"], chroma_strength=None)
    assert settings.to_document() == {
        "preset": "balanced",
        "sigma": None,
        "method": None,
        "strength": 1.0,
        "noise_model": None,
        "deflicker": False,
        "reference": None,
        "bits": None,
    }


@pytest.mark.parametrize("given", ["impulses", " impulses, impulses", ["impulses"], ("impulses",)])
def test_repairs_are_a_string_or_a_list(given):
    assert settings_for(Fuse, repair=given).repair == ("impulses",)


@pytest.mark.parametrize("verb", [clearstack.denoise, clearstack.fuse])
@pytest.mark.parametrize(
    ("repair", "words"),
    [
        ("impulse", "no repair 'impulse'"),
        ("auto,impulses", "auto cannot be combined"),
        (["impulses", "none"], "none cannot be combined"),
        ([], "no repair is named"),
        (False, "no repair 'False'"),
    ],
)
def test_bad_repairs_are_refused(verb, repair, words):
    with pytest.raises(ValueError, match=words):
        verb(CLIP, repair=repair)


@pytest.mark.parametrize("factor", [-1, 1e4, float("nan")])
def test_a_bad_chroma_strength_is_refused(factor):
    with pytest.raises(ValueError, match="chroma strength is"):
        clearstack.denoise(CLIP, chroma_strength=factor)


def test_a_command_and_a_job_record_the_same_choices(tmp_path):
    np.save(source := tmp_path / "in.npy", CLIP)
    summary("denoise", source, tmp_path / "a.zarr", "--preset=fast", "--repair=none", "--chroma-strength=0")
    (tmp_path / "job.toml").write_text(JOB + 'repair = ["none"]\nchroma_strength = 0')
    clearstack.run(tmp_path / "job.toml")
    first, second = (open_clip(tmp_path / name).record["settings"] for name in ("a.zarr", "job.zarr"))
    assert first == second
    assert (first["repair"], first["chroma_strength"]) == ("none", 0)
    assert "no repair 'all'" in run("fuse", source, tmp_path / "b.png", "--repair", "all").stderr


def test_a_job_file_names_each_mistake(tmp_path):
    (tmp_path / "job.toml").write_text(JOB + 'repair = "auto,none"\nchroma_strength = -1\nbits = 14')
    with pytest.raises(
        JobFileError, match=r"(?s)3 mistakes.*\.repair: the.*\.chroma_strength: .*\.bits: bits"
    ):
        clearstack.run(tmp_path / "job.toml")
