"""A function, a command and a job file take the same options, with the same defaults, checks and help."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import typer

import clearstack
from clearstack import api
from clearstack.cli.commands import app
from clearstack.jobs.job_file import load_job
from clearstack.recipes.methods import options_of, settings_for
from clearstack.settings.failures import JobFileError
from clearstack.settings.request import Request
from clearstack.settings.resources import Resources
from clearstack.settings.verbs import VERBS, Deblur, Fuse, Reconstruct, Upscale

COMMANDS = typer.main.get_command(app).commands
NEEDED = {"deblur": {"psf": "box:3"}, "upscale": {"factor": 2}}
each_verb = pytest.mark.parametrize("verb", VERBS.values(), ids=VERBS)


@each_verb
def test_a_function_hands_each_setting_on_under_its_own_name(verb, monkeypatch):
    def stop(_, **given):
        raise StopIteration(given)

    monkeypatch.setattr(api, "settings_for", stop)
    given = {name: object() for name in verb.options()}
    with pytest.raises(StopIteration) as stopped:
        getattr(clearstack, verb.verb)(None, **given)
    assert stopped.value.value == given


@each_verb
def test_a_function_and_a_command_have_the_declared_defaults_and_help(verb):
    function, flags = getattr(clearstack, verb.verb), {flag.name: flag for flag in COMMANDS[verb.verb].params}
    parameters = inspect.signature(function).parameters
    for name, option in verb.options().items():
        assert parameters[name].default in (
            (inspect.Parameter.empty,) if option.required else (None, option.default)
        )
        assert flags[name].opts == [f"--{name.replace('_', '-')}"]
        assert (flags[name].help, flags[name].required) == (option.help, option.required)
        assert option.required or flags[name].default == option.default
        assert option.help in function.__doc__


@pytest.mark.parametrize(
    ("verb", "name", "value"),
    [
        ("denoise", "preset", "fats"),
        ("denoise", "method", "idd"),
        ("denoise", "sigma", -1.0),
        ("denoise", "matcher", "scobep"),
        ("denoise", "noise_model", "/nowhere/noise.json"),
        ("deblur", "noise", "pink"),
        ("deblur", "psf", "box:0"),
        ("upscale", "factor", 5),
        ("reconstruct", "bits", 16),
        ("reconstruct", "angles", "0:180:1"),
        ("reconstruct", "center", float("inf")),
        ("reconstruct", "center", "middle"),
        ("reconstruct", "flats", "/nowhere/flats.tif"),
        ("fuse", "reference", -1),
        ("fuse", "repair", "all"),
    ],
)
def test_a_mistake_is_put_in_the_same_words_at_each_door(tmp_path, verb, name, value):
    given = NEEDED.get(verb, {}) | {name: value}
    with pytest.raises(Exception, match=": ") as in_python:
        getattr(clearstack, verb)(np.zeros((2, 32, 32)), **given)
    words = re.escape(str(in_python.value))
    flags = [f"--{key.replace('_', '-')}={one}" for key, one in given.items()]
    with pytest.raises(in_python.type, match=words):
        app([verb, "in.npy", "out.npy", *flags], standalone_mode=False)
    keys = "".join(f"{key} = {one!r}\n" for key, one in given.items())
    (tmp_path / "job.toml").write_text(
        f"inputs = 'in.npy'\noutput = 'out.npy'\n[[steps]]\ndo = '{verb}'\n{keys}"
    )
    with pytest.raises(JobFileError, match=words):
        load_job(tmp_path / "job.toml")


@pytest.mark.parametrize(
    ("verb", "given", "recorded"),
    [
        (Fuse, {"reference": 2}, {"reference": 2}),
        (Deblur, {"psf": ["box:3"]}, {"verb": "deblur", "method": "idd", "psf": "box:3"}),
        (Upscale, {"factor": 2.0}, {"verb": "upscale", "method": "bm3d", "factor": 2}),
        (
            Reconstruct,
            {"center": 3},
            {"verb": "reconstruct", "method": "nltv", "angles": "0:180", "center": 3.0},
        ),
    ],
)
def test_records_are_as_the_first_release_wrote_them(verb, given, recorded):
    always = dict.fromkeys(("sigma", "method", "noise_model", "reference", "bits"))
    always |= {"preset": "balanced", "strength": 1.0, "deflicker": False}
    assert settings_for(verb, **given).to_document() == always | recorded


def test_the_manual_names_every_option():
    manual = "".join(path.read_text() for path in Path(__file__).parents[3].glob("docs/*.md"))
    names = {
        *Request.options(),
        *Resources.options(),
        *(name for verb in VERBS.values() for name in options_of(verb)),
    }
    assert {name for name in names if f"--{name.replace('_', '-')}" not in manual} == set()


def test_an_empty_choice_or_file_counts_as_not_given():
    assert Request.checked({"kind": ""}, source=Path("a"), target=Path("b")).kind is None
    for empty in ("", False):
        assert settings_for(Deblur, psf="box:3", save_dictionary=empty).save_dictionary is None


@pytest.mark.parametrize(
    ("key", "step", "rest"),
    [
        ("sigma", "do = 'denoise', sigma = 1e31", ""),
        ("center", "do = 'reconstruct', center = true", ""),
        ("crf", "do = 'denoise'", "crf = inf"),
        ("codec", "do = 'denoise'", "codec = 264"),
        ("scheduler", "do = 'denoise'", "cluster.scheduler = 8786"),
    ],
)
def test_a_job_file_refuses_an_endless_number_and_a_number_for_a_name(tmp_path, key, step, rest):
    (tmp_path / "job.toml").write_text(f"inputs = 'a'\noutput = 'b'\nsteps = [{{{step}}}]\n{rest}")
    with pytest.raises(JobFileError, match=rf"(?s)1 mistake.*{key}: it should be"):
        load_job(tmp_path / "job.toml")


def test_a_job_file_may_write_a_size_a_series_and_a_rate_as_numbers(tmp_path):
    keys = "series = 3\nfps = 24\ncluster.memory = 2000000000"
    (tmp_path / "job.toml").write_text(f"inputs = 'a'\noutput = 'b'\nsteps = [{{do = 'denoise'}}]\n{keys}")
    job = load_job(tmp_path / "job.toml")
    request = job.request(Path("a"), {"output": Path("b")})
    assert (request.series, request.fps, job.resources.memory) == ("3", 24, 2_000_000_000)


def test_a_job_file_may_write_a_whole_number_with_a_point(tmp_path):
    (tmp_path / "job.toml").write_text("inputs = 'a'\noutput = 'b'\nsteps = [{do = 'denoise', bits = 16.0}]")
    assert load_job(tmp_path / "job.toml").steps[0].settings.bits == 16
