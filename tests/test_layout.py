"""Imports point one way, and each library stays in its place."""

import ast
import sys
from pathlib import Path

import pytest

from tests.processes import command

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


def test_a_given_plan_is_checked_with_none_of_the_models_rows():
    script = (
        "import sys, gridhedge.models.unit_commitment.verification.verdict; print(*sys.modules)"
    )
    loaded = command(sys.executable, "-c", script).stdout.split()
    assert "gridhedge.models.network" in loaded
    barred = ("pyomo", ".formulation", ".instance", ".recourse", ".pricing")
    assert not [name for name in loaded if any(word in name for word in barred)]
