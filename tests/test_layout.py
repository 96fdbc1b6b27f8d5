import ast
from importlib.util import resolve_name
from pathlib import Path

import unfolded_bossamp

PACKAGE = Path(unfolded_bossamp.__file__).parent
ORDER = [
    "cli",
    "experiments",
    "learning",
    "files",
    "recover baselines theory",
    "solver",
    "operators priors structures metrics",
]
RANK = {name: rank for rank, names in enumerate(ORDER) for name in names.split()}


def imports():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), ".".join((PACKAGE.name, *parts[:-1])))
                targets = [f"{module}.{alias.name}".split(".") for alias in node.names]
                yield from ((parts[0], target[1]) for target in targets if target[0] == PACKAGE.name)


def test_imports_point_one_way():
    between = {(source, target) for source, target in imports() if source != target and not source.startswith("__")}
    assert ("solver", "priors") in between
    assert [
        (source, target) for source, target in between if target in RANK and RANK[target] <= RANK.get(source, 99)
    ] == []
