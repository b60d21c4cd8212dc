"""The table of methods."""

from pkgutil import resolve_name

import numpy as np
import pytest

import clearstack
from clearstack.cli.commands import app
from clearstack.recipes import methods
from clearstack.recipes.recipe import Recipe
from clearstack.tasks.inverse.problem import Solver
from scenes import as_bytes, noisy, pan


@pytest.mark.parametrize("method", methods.METHODS, ids=lambda method: f"{method.verb}-{method.name}")
def test_each_line_names_a_recipe_and_what_it_takes(method):
    recipe = resolve_name(f"clearstack.recipes.{method.recipe}")
    assert issubclass(recipe, Recipe)
    if method.algorithm:
        assert isinstance(
            resolve_name(f"clearstack.{method.algorithm}"), recipe.__dataclass_fields__["method"].type
        )


def test_a_new_method_is_a_solver_and_one_line(tmp_path, monkeypatch):
    mirror = Solver(lambda problem: problem.frames[..., ::-1].copy(), (0, 0), (8, 8), (1e7, 1e7))
    monkeypatch.setattr("clearstack.tasks.inverse.problem.MIRROR", mirror, raising=False)
    line = methods.Method("deblur", "mirror", "deblur:Deblurring", "tasks.inverse.problem:MIRROR")
    monkeypatch.setattr(methods, "METHODS", (*methods.METHODS, line))
    np.save(tmp_path / "in.npy", clip := as_bytes(noisy(pan(3, 32, 32), 6)))
    step = "{do = 'deblur', psf = 'box:3', method = 'mirror'}"
    np.testing.assert_array_equal(clearstack.deblur(clip, "box:3", method="mirror"), clip[..., ::-1])
    files = [str(tmp_path / name) for name in ("in.npy", "out.npy")]
    app(["deblur", *files, "--psf", "box:3", "--method", "mirror"], standalone_mode=False)
    (tmp_path / "job.toml").write_text(f"inputs = 'in.npy'\noutput = 'job.npy'\nsteps = [{step}]")
    assert clearstack.run(tmp_path / "job.toml")["done"] == 1
    for name in ("out.npy", "job.npy"):
        np.testing.assert_array_equal(np.load(tmp_path / name), clip[..., ::-1])
