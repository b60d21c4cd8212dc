"""The architecture: the order of the layers, and what each may know."""

import ast
import re
import tomllib
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import clearstack
from clearstack.recipes.methods import METHODS
from clearstack.settings.verbs import VERBS

ROOT = Path(__file__).parent.parent
# From the top down. A layer imports only those after it.
LAYERS = {
    "pipeline": "__main__ cli __init__ api jobs report runtime recipes survey settings",
    "storage": "outputs formats store places model __init__",
    "tasks": "burst rings tomography sparse graphs inverse flaws completion estimation noise filters "
    "registration patches pixels kernels __init__",
}
OF_FORMATS = {
    "av",
    "h5py",
    "imagecodecs",
    "mrcfile",
    "nibabel",
    "nrrd",
    "numcodecs",
    "OpenEXR",
    "PIL",
    "pydicom",
    "rawpy",
    "s3fs",
    "tifffile",
    "zarr",
}
OF_RUNNING = {"dask", "dask_jobqueue", "distributed", "rich", "typer", "xarray"}
OF_KERNELS = {"llvmlite", "numba"}

# A module is its path as a tuple, such as ("tasks", "noise", "model").
TREES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text())
    for top in LAYERS
    for path in (ROOT / top).rglob("*.py")
}
FOLDERS = sorted({module[:-1] for module in TREES})


def dotted(path):
    return ".".join(["clearstack", *path[path[0] == "pipeline" :]])


MODULES = {dotted(module).removesuffix(".__init__"): module for module in TREES}


def imported_names(module):
    """Wherever they stand, and with the objects that a table names as "module:name"."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{module} has a relative import, which this cannot follow"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)
        elif isinstance(node, ast.Constant) and re.fullmatch(r"[a-z][\w.]*:[A-Za-z]\w*", str(node.value)):
            places = (
                f"{base}.{node.value.replace(':', '.')}" for base in (dotted(module[:-1]), "clearstack")
            )
            yield from (name for name in places if name.rpartition(".")[0] in MODULES)


IMPORTS = {
    (module, MODULES.get(name) or MODULES[name.rpartition(".")[0]])
    for module in TREES
    for name in imported_names(module)
    if name.split(".")[0] == "clearstack"
}


def libraries(top, *, but=()):
    modules = (module for module in TREES if module[0] == top and module[-1] not in but)
    return {name.split(".")[0] for module in modules for name in imported_names(module)}


def test_imports_in_functions_and_in_tables_are_seen():
    assert (("pipeline", "api"), ("pipeline", "jobs", "batch")) in IMPORTS
    assert (("pipeline", "recipes", "methods"), ("tasks", "inverse", "idd")) in IMPORTS
    assert (("storage", "formats", "table"), ("storage", "formats", "video", "reader")) in IMPORTS


def test_only_the_pipeline_imports_another_top_folder():
    assert {(a[0], b[0]) for a, b in IMPORTS if a[0] != b[0]} == {
        ("pipeline", "storage"),
        ("pipeline", "tasks"),
    }


@pytest.mark.parametrize("top", LAYERS)
def test_a_layer_imports_only_those_below_it(top):
    order = LAYERS[top].split()
    assert {module[1] for module in TREES if module[0] == top} == set(order)
    assert not [(a, b) for a, b in IMPORTS if a[0] == b[0] == top and order.index(a[1]) > order.index(b[1])]


@pytest.mark.parametrize(
    "node",
    [lambda module: module, lambda module: module[:-1] if len(module) > 2 else module],
    ids=["modules", "folders"],
)
def test_nothing_imports_in_a_circle(node):
    graph = defaultdict(set)
    for a, b in IMPORTS:
        graph[node(a)] |= {node(b)} - {node(a)}
    assert list(TopologicalSorter(graph).static_order())  # it raises, and names the circle


@pytest.mark.parametrize("folder", FOLDERS, ids="/".join)
def test_a_folder_can_be_taken_in_at_a_glance(folder):
    modules = [module for module in TREES if module[:-1] == folder and module[-1] != "__init__"]
    assert len(modules) <= (6 if len(folder) == 1 else 12)


def test_every_folder_is_installed_and_hides_no_public_function():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert sorted(listed) == sorted(map(dotted, FOLDERS))
    assert not {f"clearstack.{name}" for name in clearstack.__all__} & set(MODULES)


def test_the_tests_lie_in_folders_that_the_source_has():
    assert {path.parent.relative_to(ROOT / "tests").parts for path in ROOT.glob("tests/*/**/test_*.py")} <= {
        *FOLDERS
    }


@pytest.mark.parametrize(
    ("top", "forbidden"),
    [
        ("tasks", OF_FORMATS | OF_RUNNING),
        ("storage", OF_KERNELS | OF_RUNNING),
        ("pipeline", OF_KERNELS | OF_FORMATS),
    ],
)
def test_each_folder_has_only_the_libraries_of_its_job(top, forbidden):
    assert not libraries(top) & forbidden


def test_of_the_tasks_only_the_compile_cache_and_the_thread_pools_touch_the_system():
    assert not libraries("tasks", but=("cache", "threads")) & {"io", "os", "pathlib", "sys"}


@pytest.mark.parametrize("layer", ["jobs", "report", "runtime"])
def test_the_layers_that_run_a_recipe_know_no_verb_or_method_by_name(layer):
    names = {*VERBS, *(verb.__name__ for verb in VERBS.values()), *(method.name for method in METHODS)} - {
        None
    }
    for module in (module for module in TREES if module[:2] == ("pipeline", layer)):
        words = {getattr(node, "id", None) for node in ast.walk(TREES[module])}
        words |= {node.value for node in ast.walk(TREES[module]) if isinstance(node, ast.Constant)}
        assert not words & names, module
        recipes = {b[2] for a, b in IMPORTS if a == module and b[:2] == ("pipeline", "recipes")}
        assert recipes <= {"methods", "recipe"}, module
