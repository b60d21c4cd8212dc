import pytest

from commands import convert, outcomes, run, write_job
from scenes import save_level


def test_a_clash_fails_only_its_inputs_and_leaves_an_earlier_result(tmp_path):
    first = save_level(tmp_path / "clip.npy", 60)
    job = write_job(tmp_path, ["*.npy", "*.tif"], "clean/{stem}.npy", "overwrite = true")
    outcomes(job)
    earlier = (result := tmp_path / "clean/clip.npy").read_bytes()
    second = convert(save_level(tmp_path / "other.npy", 200), tmp_path / "clip.tif")
    advice = "rename an input, or put {name} in `output`"
    assert outcomes(job) == [
        f"{result} would also be made from {second}: {advice}",
        "done",
        f"{result} would also be made from {first}: {advice}",
    ]
    assert (run("run", job).returncode, result.read_bytes()) == (3, earlier)


@pytest.mark.parametrize(
    ("names", "output", "report", "advice"),
    [
        (["m/a.npy", "t/a.npy"], "{stem}.npy", "{stem}.html", "put {parent} in `output`"),
        (["m/a.npy", "m/b.npy"], "{stem}.npy", "{parent}.html", "put {stem} in `report`"),
        (
            ["m/a.npy", "m/a.tif", "t/a.npy"],
            "{stem}.npy",
            "{stem}.html",
            "put {parent} and {name} in `output`",
        ),
        (["m/x/a.npy", "t/x/a.npy"], "{parent}-{name}", "{stem}.html", "a job with an output of its own"),
    ],
)
def test_the_advice_would_help(tmp_path, names, output, report, advice):
    job = write_job(tmp_path, names, output, f'report = "{report}"')
    assert [error.endswith(advice) for error in outcomes(job)] == [True] * len(names)
    assert list(tmp_path.iterdir()) == [job]
