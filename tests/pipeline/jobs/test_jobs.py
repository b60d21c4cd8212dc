import json
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest

import clearstack
import scans
import videos
from clearstack.jobs.job_file import load_job
from clearstack.settings.failures import JobFileError
from commands import run, summary
from scenes import as_bytes, noisy, pan

EXAMPLES = Path(__file__).parents[3] / "deploy/jobs"
JOB = 'inputs = ["raw/*.npy"]\noutput = "clean/{stem}.npy"\n\n[[steps]]\ndo = "denoise"\npreset = "fast"\n'
CLIP = as_bytes(noisy(pan(6, 48, 64), 10))


@pytest.fixture
def job(tmp_path):
    (tmp_path / "raw").mkdir()
    for name in "ab":
        np.save(tmp_path / f"raw/{name}.npy", CLIP)
    (tmp_path / "job.toml").write_text(JOB)
    return tmp_path / "job.toml"


def statuses(job):
    return [outcome["status"] for outcome in clearstack.run(job)["inputs"]]


def test_a_second_run_does_only_what_is_new_or_changed(job, tmp_path):
    assert statuses(job) == ["done", "done"]
    np.testing.assert_array_equal(np.load(tmp_path / "clean/a.npy"), clearstack.denoise(CLIP, preset="fast"))
    assert statuses(job) == ["skipped", "skipped"]
    for name in "bc":
        np.save(tmp_path / f"raw/{name}.npy", CLIP[::-1])
    assert statuses(job) == ["skipped", "done", "done"]
    (tmp_path / "clean/a.npy").unlink()
    assert statuses(job) == ["done", "skipped", "skipped"]
    job.write_text(JOB + "strength = 0.5")
    (tmp_path / "clean/c.npy").write_text("a user's edit")
    assert statuses(job) == ["done", "done", "failed"]
    assert (tmp_path / "clean/c.npy").read_text() == "a user's edit"


def test_one_bad_input_does_not_stop_the_others(job, tmp_path):
    (tmp_path / "raw/a.npy").write_text("no array")
    done = run("run", job, "--json")
    result = json.loads(done.stdout)
    assert (done.returncode, result["failed"], result["done"]) == (3, 1, 1)
    assert "a.npy" in result["inputs"][0]["error"]


def test_a_dry_run_tells_the_cost_and_writes_nothing(job, tmp_path):
    assert "1 tiles of 6x48x64" in run("run", job, "--dry-run").stdout
    assert sorted(path.name for path in tmp_path.iterdir()) == ["job.toml", "raw"]


def test_an_output_that_matches_the_pattern_is_no_input(job):
    job.write_text(JOB.replace("clean/{stem}", "raw/{stem}-clean"))
    assert (statuses(job), statuses(job)) == (["done"] * 2, ["skipped"] * 2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("path", ['"raw\\a.npy"', '"raw\\\\a.npy"', "'raw\\a.npy'"])
def test_a_file_from_windows_is_no_mistake(job, tmp_path, encoding, path):
    text = JOB.replace('"raw/*.npy"', path).replace("clean/{stem}", "new\\table")
    job.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    (planned,) = clearstack.run(job, dry_run=True)["inputs"]
    assert (planned["status"], planned["output"]) == ("planned", str(tmp_path / "new/table.npy"))


def test_every_mistake_is_named_with_its_key_and_a_suggestion(job):
    text = JOB.replace("preset", "perset").replace("{stem}", "{stme}")
    job.write_text(
        text + '[[steps]]\ndo = "denoize"\n[[steps]]\ndo = "denoise"\npreset = "fats"\n'
        '[cluster]\nmemory = "lots"\nsigma = 3'
    )
    done = run("run", job)
    assert done.returncode == 2
    assert done.stderr.splitlines()[1:] == [
        "  output: there is no placeholder {stme}: did you mean stem?",
        "  steps[1].perset: there is no such key here: did you mean preset?",
        "  steps[2].do: name the step: did you mean denoise?",
        "  steps[3].preset: there is no preset 'fats': did you mean fast?",
        "  cluster.memory: 'lots' is not a size: write it like 2GiB or 800MB",
        "  cluster.sigma: there is no such key here: "
        "it belongs to denoise or deblur or upscale or reconstruct",
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (JOB.replace("{stem}", "all"), "several inputs"),
        ("version = 2\n" + JOB, "later Clearstack"),
        (JOB + '[cluster.slurm]\njobs = 1\nqueue = "a; reboot"', "cluster.slurm.queue"),
    ],
)
def test_a_job_that_cannot_work_is_refused_before_any_work(job, text, words):
    job.write_text(text)
    with pytest.raises(JobFileError, match=words):
        clearstack.run(job)
    assert not job.with_name("clean").exists()


def test_a_chain_passes_the_pixels_on_and_keeps_the_sound(tmp_path):
    source = videos.write(tmp_path / "in.mp4", videos.pictures(), extras=["aac"])
    steps = 'steps = [{do = "denoise", preset = "fast"}, {do = "deflicker"}]'
    (tmp_path / "job.toml").write_text(f'inputs = "in.mp4"\noutput = "out.mkv"\ncodec = "ffv1"\n{steps}')
    assert statuses(tmp_path / "job.toml") == ["done"]
    summary("denoise", source, tmp_path / "a.zarr", "--preset", "fast")
    summary(
        "denoise", tmp_path / "a.zarr", tmp_path / "b.mkv", "--deflicker", "--strength", 0, "--codec", "ffv1"
    )
    np.testing.assert_array_equal(videos.samples(tmp_path / "out.mkv"), videos.samples(tmp_path / "b.mkv"))
    assert videos.sound(tmp_path / "out.mkv") == videos.sound(source)
    assert not list(tmp_path.glob("*.clearstack-*"))


@pytest.mark.parametrize(
    "name", ["a.npy", "a.tif", "a.png", "a.jpg", "a.nii", "a.h5", "a.dcm", "a.mkv", "a.zarr/zarr.json"]
)
def test_every_output_records_the_version_the_settings_and_the_noise(tmp_path, name):
    np.save(tmp_path / "in.npy", CLIP[0])
    (tmp_path / "job.toml").write_text(
        JOB.replace("raw/*", "in").replace("clean/{stem}.npy", name.split("/")[0])
    )
    assert statuses(tmp_path / "job.toml") == ["done"]
    content = (tmp_path / name).read_bytes().replace(b" ", b"")
    for words in (f'"version":"{clearstack.__version__}"', '"preset":"fast"', '"spectrum":'):
        assert words.encode() in content


def test_the_example_jobs_run(tmp_path):
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    for folder in ("incoming", "bursts/garden"):
        (tmp_path / folder).mkdir(parents=True)
    videos.write(tmp_path / "incoming/day 1.mp4", videos.pictures())
    scans.write_series(tmp_path / "scans/patient.1", np.rint(noisy(scans.phantom(4, 48), 9)))
    for number in range(3):
        cv2.imwrite(str(tmp_path / f"bursts/garden/{number}.png"), CLIP[number])
    for name in ("nightly", "ct", "bursts"):
        assert statuses(tmp_path / f"{name}.toml") == ["done"]
    assert load_job(tmp_path / "slurm.toml").resources.slurm.jobs > 1
    assert summary("run", tmp_path / "slurm.toml", "--dry-run")["planned"] == 1
