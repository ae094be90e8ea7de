"""Imports run one way, and only pda/parallel touches MPI and PETSc."""

import ast
from pathlib import Path

import pytest

import pda

PACKAGE = Path(pda.__file__).parent
LAYERS = [
    "version errors arrays",
    "settings",
    "user_code limits",
    "files",
    "kernels",
    "parallel",
    "grids",
    "observations",
    "analysis",
    "bases",
    "filters",
    "members",
    "results",
    "coupling",
    "diagnostics",
    "config",
    "cycle",
    "jobs",
    "api",
    "cli",
    "__init__ __main__",
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer.split()}
FILES = sorted(PACKAGE.rglob("*.py"))


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_run_one_way():
    upward = [
        f"{path.relative_to(PACKAGE)} imports {name[1]}"
        for path in FILES
        for name in imports(path)
        if name[0] == "pda" and name[1] != part_of(path) and HEIGHT[name[1]] >= HEIGHT[part_of(path)]
    ]
    assert not upward


@pytest.mark.parametrize(
    ("libraries", "allowed"),
    [
        ({"mpi4py", "petsc4py"}, {"parallel"}),
        ({"pda_models", "pda_examples", "drivers"}, set()),
        ({"time", "os", "netCDF4"}, HEIGHT.keys() - {"filters"}),
    ],
)
def test_libraries_stay_in_their_part(libraries, allowed):
    users = {part_of(path) for path in FILES if any(name[0] in libraries for name in imports(path))}
    assert users <= allowed


def test_every_public_name_exists_and_is_in_the_manual():
    manual = (PACKAGE.parent / "docs/python.md").read_text(encoding="utf-8")
    for name in pda.__all__:
        assert getattr(pda, name)
        assert name == "__version__" or f"`{name}`" in manual or f"pda.{name}" in manual, name


def test_no_class_name_has_two_meanings():
    homes = {}
    for path in FILES:
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                homes.setdefault(node.name, []).append(str(path.relative_to(PACKAGE)))
    assert not {name: paths for name, paths in homes.items() if len(paths) > 1}
