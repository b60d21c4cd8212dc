"""Each method on the problems of its paper: the PSNR, and the time on one core."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import clearstack
import clips
import problems
from problems import BINOMIAL, RATIONAL, Problem, box, gaussian


def table(folder: Path) -> list[tuple[str, Callable[[], Problem], list[str]]]:
    def pose(damage: Callable[..., Problem], name: str, *how: object) -> Callable[[], Problem]:
        return lambda: damage(clips.load(next(folder.glob(f"{name}.*"))), *how)

    noisy, blurred, counted, small = (
        partial(pose, damage)
        for damage in (problems.noisy, problems.blurred, problems.counted, problems.small)
    )
    upscalers = ["bm3d", "scobep-sr", "scobep-nlm", "nlm-invariant"]
    examples, blurs = problems.page(256, 256, 1), [f"gaussian:{width}" for width in (0.5, 1, 1.5)]
    text = partial(problems.text, 256)
    return [
        ("cameraman, sigma 25", noisy("cameraman", 25), ["bm3d", "gne", "cawf", "nlm", "nlm-invariant"]),
        (
            "shapes, sigma 20",
            lambda: problems.noisy(problems.shapes(192), 20),
            ["bm3d", "nlm", "nlm-invariant"],
        ),
        ("suzie, sigma 20", noisy("suzie", 20), ["completion"]),
        ("the same, by SCoBeP", lambda: noisy("suzie", 20)().told_also(matcher="scobep"), ["completion"]),
        ("bridge, sigma 20", noisy("bridge", 20), ["bm3d", "cawf"]),
        ("cameraman, 1/(1+r²), sigma 1.4", blurred("cameraman", RATIONAL, 2**0.5), ["idd"]),
        ("cameraman, box 9, sigma 0.55", blurred("cameraman", box(9), 0.308**0.5), ["idd"]),
        ("house, binomial 5, sigma 7", blurred("house", BINOMIAL, 7), ["idd"]),
        ("boats, Gaussian 1.6, sigma 2", blurred("boats", gaussian(1.6, 12), 2), ["idd"]),
        ("bridge, Gaussian 1, sigma 10", blurred("bridge", gaussian(1, 4), 10), ["idd", "cawf"]),
        ("cameraman, box 9, sigma 3", blurred("cameraman", box(9), 3), ["idd", "cawf", "nltv", "nlh1"]),
        ("text, Gaussian 1, sigma 5", text, ["idd"]),
        ("the same, sampled atoms", partial(text, examples=examples), ["sparse"]),
        ("the same, trained atoms", partial(text, examples=examples, train=True), ["sparse"]),
        ("the same, among three PSFs", partial(text, blurs, examples=examples), ["sparse"]),
        ("cameraman, box 7, 30 photons", counted("cameraman", box(7), 30), ["idd"]),
        ("cameraman, box 7, 255 photons", counted("cameraman", box(7), 255), ["idd"]),
        ("foreman, x3", small("foreman", 3), upscalers),
        ("suzie, x3", small("suzie", 3), upscalers),
        ("Shepp-Logan, 128 angles, 28 dB", problems.projected, ["nltv", "nlh1", "fbp"]),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the classic pictures and clips, by their names")
    parser.add_argument("--methods", nargs="+", help="by default all")
    asked = parser.parse_args()
    print("| Verb | Problem | Shape | Method | PSNR | Seconds |\n" + "| --- " * 6 + "|")
    for name, pose, methods in table(asked.folder):
        for method in (one for one in methods if one in (asked.methods or methods)):
            problem = pose()
            restore = partial(getattr(clearstack, problem.verb), method=method, workers=1, **problem.told)
            restore(problem.damaged[:2, ..., :48])  # loads the kernels
            started = time.perf_counter()
            result = restore(problem.damaged)
            seconds, shape = time.perf_counter() - started, "x".join(map(str, result.shape))
            cells = problem.verb, name, shape, method, f"{problem.psnr(result):.2f}", f"{seconds:.1f}"
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
