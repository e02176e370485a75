"""No modules import each other in a circle, not even from inside a function."""

import graphlib

import pytest

from tests.test_layers import PACKAGE, imports


def import_graph(package):
    """For each module of a package, those of its modules that it names in an import."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in package.rglob("*.py")
    }

    def module_of(name):
        """`from a.b import c` names the module a.b.c if there is one, and else a.b."""
        return name if name in paths else name.rpartition(".")[0]

    return {module: set(map(module_of, imports(path))) & paths.keys() for module, path in paths.items()}


def circle_in(package):
    try:
        graphlib.TopologicalSorter(import_graph(package)).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


def test_no_modules_import_each_other_in_a_circle():
    assert circle_in(PACKAGE) == []


@pytest.mark.parametrize("line", ["import pack.a", "from pack import a", "from pack.a import name"])
def test_a_circle_through_a_function_is_found(line, tmp_path):
    package = tmp_path / "pack"
    package.mkdir()
    (package / "__init__.py").touch()
    (package / "a.py").write_text("from pack.b import late")
    (package / "b.py").write_text(f"def late():\n    {line}")
    assert set(circle_in(package)) == {"pack.a", "pack.b"}
