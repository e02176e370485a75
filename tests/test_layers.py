"""Imports point down only, and the public names are the documented ones."""

import ast
import importlib
import re
from pathlib import Path

import pytest

import jaxrel

PACKAGE = Path(jaxrel.__file__).parent
LAYERS = [
    "numerics",
    "model",
    "methods",
    "systems",
    "optimize",
    "fuzzy",
    "pipelines",
    "files",
    "report",
    "workflows",
    "cli",
]


PUBLIC = ["jaxrel", "jaxrel.fuzzy", "jaxrel.files.inspection", "jaxrel.report.plots", "jaxrel.pipelines"]
PUBLIC += ["jaxrel.workflows"]
PUBLIC += [f"jaxrel.pipelines.{name}" for name in ("planning", "buried", "renewal", "maintenance")]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, path
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_only():
    for rank, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).rglob("*.py"):
            for name in imports(path):
                parts = name.split(".")
                assert parts[0] not in ("openturns", "pystra", "numba"), path
                assert not name.startswith(("jax._src", "equinox.internal")), path
                assert parts[0] != "jaxrel" or not set(parts[1:2]) & set(LAYERS[rank + 1 :]), (path, name)


SOLVERS = {
    *("assess_joints", "cluster_features", "calibrate_tool", "cheapest_plan", "pareto_front", "nsga2_front"),
    *("curves_of", "sensitivities_over_time", "plan_renewals", "maintenance_front", "renewal_interval"),
    *("fuzzy_reliability", "fuzzy_design", "propagate"),
}
WRITERS = {"output_folder", "write_csv", "write_workbook", "write_record"}


@pytest.mark.parametrize(
    ("layer", "others_work"), [("files", SOLVERS), ("report", SOLVERS | WRITERS), ("cli", SOLVERS | WRITERS)]
)
def test_only_the_workflows_solve_and_fill_result_folders(layer, others_work):
    for path in (PACKAGE / layer).rglob("*.py"):
        assert not {name.rpartition(".")[2] for name in imports(path)} & others_work, path


@pytest.mark.parametrize("module", PUBLIC)
def test_the_reference_lists_every_public_name(module):
    page = (Path(__file__).parents[1] / "docs" / "reference.md").read_text(encoding="utf-8")
    found = importlib.import_module(module)
    assert f"`{module}`" in page and set(found.__all__) <= set(re.findall(r"`(\w+)", page))
    assert all(hasattr(found, name) for name in found.__all__)
