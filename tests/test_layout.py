import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from (prefix + alias.name for alias in node.names)


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("tasks", {"av", "zarr", "dask", "distributed", "rich", "typer"}),
        ("storage", {"numba", "distributed", "rich", "typer"}),
    ],
)
def test_the_lower_folders_keep_to_themselves(folder, forbidden):
    names = set(imports(folder))
    assert {name.split(".")[1] for name in names if name.startswith("clearstack")} == {folder}
    assert not {name.split(".")[0] for name in names} & forbidden


def test_the_pipeline_has_no_pixel_loops_or_format_details():
    assert not {name.split(".")[0] for name in imports("pipeline")} & {"numba", "av", "zarr"}
