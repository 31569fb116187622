"""The package's layers import only downwards, and only `Auto` knows the shortcuts."""

import ast
from pathlib import Path

import implicit_jax

PACKAGE = Path(implicit_jax.__file__).parent
UPWARDS = [
    "_base",
    "_structure",
    "_linear/algebra",
    "_linear",
    "_linear/direct",
    "_linear/iterative",
    "_linear/host",
    "_linear/singular",
    "_linear/shortcuts",
    "_linear/solvers",
    "_core",
    "_core/derivative",
    "_core/entry",
    "_external",
    "_problems",
    "_taylor",
    "_diagnose",
]


def layer(path):
    return max((each for each in UPWARDS if f"{path}/".startswith(f"{each}/")), key=len)


def imports():
    """Pairs of paths within the package: a module, and one that it imports from."""
    for file in PACKAGE.glob("*/**/*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("implicit_jax."):
                yield file.relative_to(PACKAGE).as_posix(), "/".join(node.module.split(".")[1:])


def test_nothing_imports_upwards():
    pairs = [(UPWARDS.index(layer(a)), UPWARDS.index(layer(b)), a, b) for a, b in imports()]
    assert len(pairs) > 100
    assert not [(a, b) for own, other, a, b in pairs if other > own]


def test_only_auto_imports_the_shortcuts():
    users = {a for a, b in imports() if layer(b) == "_linear/shortcuts" != layer(a)}
    assert users == {"_linear/solvers/auto.py"}
