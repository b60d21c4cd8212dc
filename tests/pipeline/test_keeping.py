"""Whatever a user's folder holds, and whatever is run in it, nothing changes that was not given up.

A seeded user makes files, links and edits, and runs commands and jobs. The rule is judged from outside:
by who wrote each file, and with no look at receipts or seals.
"""

import contextlib
import random
import shutil
from collections import Counter
from pathlib import Path

import cv2
import h5py
import numpy as np
import pytest
import zarr

from clearstack.cli.commands import app
from clearstack.settings.failures import EXPECTED
from commands import tree, write_job

FILES = ["a.npy", "b.npy", "a_clean.npy", "day/a.npy", "s[1].npy", "s1.npy", "a.tif", "all.h5", "a.html"]
FOLDERS = ["frames", "a_clean", "day", "a.zarr", "day/a.zarr"]
INSIDE = ["frames/000000.png", "frames/7.png", "a_clean/000001.png", "a.zarr/notes.txt", "frames/x/a.npy"]
DATASETS = ["all.h5:/a", "all.h5:/b", "all.h5:/group/a"]
PATTERNS = ["*.npy", "a.npy", "**/a.npy", "day/*.npy", "frames"]
TEMPLATES = ["{stem}_clean.npy", "{stem}_clean", "{stem}.zarr", "all.h5:/{stem}", "day/{name}", "{stem}.tif"]
VERBS = [*["convert"] * 8, "denoise", "inspect"]
QUICK = ["--preset", "fast", "--sigma", "5", "--workers", "1"]


def things(root):
    """The bytes of each file, the aim of each link, and the values of each dataset, by place."""
    found = {}
    for name, content in tree(root).items():
        if isinstance(content, bytes) and content.startswith(b"\x89HDF"):
            with h5py.File(root / name) as file:
                file.visit((inner := []).append)
                datasets = (file[key] for key in inner if isinstance(file[key], h5py.Dataset))
                found |= {f"{root / name}:{one.name}": one[()].tobytes() for one in datasets}
        elif not name.endswith(".clearstack") and ".clearstack-" not in name:
            found[str(root / name)] = content
    return found


def real(name):
    file, colon, dataset = str(name).partition(":")
    return f"{Path(file).resolve()}{colon}{dataset}"


def lies_in(place, name):
    return place == name or place.startswith((f"{name}/", f"{name}:"))


class User:
    def __init__(self, root, seed):
        self.root, self.rng, self.numbers = root, random.Random(seed), np.random.default_rng(seed)
        self.made = {}  # by place: the content that Clearstack left there, and the input of a job
        self.seen = Counter()

    def pick(self, *lists):
        return self.rng.choice([name for names in lists for name in names])

    def present(self, *lists):
        return self.pick([n for names in lists for n in names if Path(n.split(":")[0]).exists()] or FILES)

    def pixels(self):
        return self.numbers.normal(100, 5, (2, 16, 16)).astype(np.uint8)

    def save_a_file(self):
        (path := Path(self.pick(FILES, INSIDE))).parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".npy":
            np.save(path, self.pixels())
        elif path.suffix in (".png", ".tif"):
            cv2.imwrite(str(path), self.pixels()[0])
        elif path.suffix == ".h5":
            with h5py.File(path, "a") as file:
                file.pop(name := self.pick(DATASETS).split(":")[1], None)
                file[name] = self.pixels()
        else:
            path.write_text(str(self.rng.random()))

    def save_an_array(self):
        zarr.open_group("a.zarr", use_consolidated=False).create_array("labels", data=self.pixels())

    def link(self):
        kind = self.pick([FILES + INSIDE, FOLDERS])
        path, aim = Path(self.pick(kind)), Path(self.present(kind)).absolute()
        if aim.suffix == path.suffix and not aim.resolve().is_relative_to(path.resolve()):
            path.parent.mkdir(parents=True, exist_ok=True)
            self.rng.choice([path.symlink_to, path.hardlink_to])(aim)

    def clear_away(self):
        path = Path(self.present(FILES, FOLDERS))
        shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()

    def run_a_command(self):
        source, overwrite = self.present(FILES, FOLDERS, DATASETS), self.rng.random() < 0.7
        target, verb = self.pick(FILES, FOLDERS, FOLDERS, DATASETS, INSIDE), self.pick(VERBS)
        words, outputs = [target], [target]
        if verb == "denoise":
            words, outputs = [target, *QUICK, "--report", "a.html"], [target, "a.html"]
        elif verb == "inspect":
            outputs = [target.split(":")[0]]
            words = ["--save-noise", *outputs]
        words = [verb, source, *words, *["--overwrite"] * overwrite]
        self.judge(words, [source], [(name, None) for name in outputs], overwrite)

    def run_a_job(self):
        pattern, template, overwrite = self.pick(PATTERNS), self.pick(TEMPLATES), self.rng.random() < 0.3
        top = f'overwrite = {str(overwrite).lower()}\nreport = "{{stem}}.html"'
        job = write_job(self.root, [pattern], template, top, f"strength = {self.pick([1, 2])}")
        sources = [path for path in Path().glob(pattern) if path.exists()]
        outputs = [
            (name.format(stem=source.stem, name=source.name), real(source))
            for source in sources
            for name in (template, "{stem}.html")
        ]
        inputs = [source for source in sources if not self.made.get(real(source), [None, None])[1]]
        self.judge(["run", str(job)], inputs, outputs, overwrite)

    def judge(self, words, inputs, outputs, overwrite):
        """`outputs` pairs each name with the input of a job that it is for."""
        outputs = [(real(name), source) for name, source in outputs]
        read = [real(source).split(":")[0] for source in inputs]
        read += [real(frame) for source in inputs for frame in Path(source).glob("*.png")]
        before = things(self.root)
        try:
            self.seen["refused"] += bool(app(words, standalone_mode=False))
        except EXPECTED:
            self.seen["refused"] += 1
        after = things(self.root)
        for place in {place for place in before | after if before.get(place) != after.get(place)}:
            owners = [
                (name, source) for name, source in outputs if lies_in(place, name) or lies_in(name, place)
            ]
            assert owners, (words, place, "was not named")
            if place in before:
                self.seen["replaced"] += 1
                assert not any(place.split(":")[0] == name for name in read), (words, place, "is an input")
                assert any(self.may_go(place, before, *owner, overwrite) for owner in owners), (words, place)
        for place, content in after.items():
            if before.get(place) != content:
                sources = {source for name, source in outputs if source and lies_in(place, name)}
                self.made[place] = content, sources

    def may_go(self, place, before, name, source, overwrite):
        content, sources = self.made.get(place, (None, ()))
        only_dataset = [other for other in before if other.startswith(f"{name}:")] == [place]
        if overwrite and (place == name or only_dataset):
            return True
        return content == before[place] and lies_in(place, name) and (overwrite or source in sources)

    def act(self):
        if self.rng.random() < 0.55:
            self.pick([self.run_a_command] * 5, [self.run_a_job])()
            return
        with contextlib.suppress(OSError, ValueError):  # the user's own mistakes
            self.pick([self.save_a_file] * 5, [self.link, self.clear_away] * 2, [self.save_an_array])()


@pytest.mark.parametrize("seed", range(6))
def test_only_what_was_named_or_made_by_us_ever_changes(tmp_path, monkeypatch, seed):
    monkeypatch.chdir(tmp_path)
    user = User(tmp_path.resolve(), seed)
    for name in ("a.npy", "b.npy"):
        np.save(name, user.pixels())
    for _ in range(120):
        user.act()
    assert min(user.seen["replaced"], user.seen["refused"]) > 0
