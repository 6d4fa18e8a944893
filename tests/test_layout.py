"""Imports point one way, and each library stays in its place."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["engine", "scenarios", "decomposition", "models", "studies", "jobs"]


def imports(layer):
    for path in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from ((path, (prefix + each.name).split(".")) for each in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_below_it(layer):
    used = {name[1] for _, name in imports(layer) if name[0] == "gridhedge"}
    assert used and used <= set(LAYERS[: LAYERS.index(layer) + 1])


@pytest.mark.parametrize(("library", "home"), [("highspy", "engine/solver"), ("mpi4py", "jobs")])
def test_a_library_is_imported_in_one_place(library, home):
    folders = {
        path.parent for layer in LAYERS for path, name in imports(layer) if name[0] == library
    }
    assert folders == {ROOT / home}
