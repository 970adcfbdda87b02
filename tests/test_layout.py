"""The folders import one way."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["models", "grids", "results", "solvers", "validation", "api"]


def imported_layers(file):
    parts = file.relative_to(ROOT).parts
    package = list(parts[1:-1] if parts[0] == "api" else parts[:-1])
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = package[: len(package) - node.level + 1] + (node.module.split(".") if node.module else [])
            tops = base[:1] or [alias.name for alias in node.names]
        elif isinstance(node, ast.Import | ast.ImportFrom):
            names = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
            tops = [[*name.split("."), "api"][1] for name in names if name.split(".")[0] == "yaglom"]
        else:
            continue
        yield from (top if top in LAYERS else "api" for top in tops)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_those_before_it(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    files = list((ROOT / layer).rglob("*.py"))
    assert files
    assert [(str(file), other) for file in files for other in imported_layers(file) if other not in allowed] == []


def test_no_folder_hides_the_package():
    assert not (ROOT / "yaglom").exists()
