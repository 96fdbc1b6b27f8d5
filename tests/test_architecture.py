import ast
from importlib.util import resolve_name
from pathlib import Path

import torch

import unfolded_bossamp

PACKAGE = Path(unfolded_bossamp.__file__).parent
ORDER = [
    "cli",
    "experiments",
    "learning",
    "files",
    "estimators",
    "recover baselines theory",
    "stationary",
    "solver",
    "compat",
    "stages",
    "denoisers likelihoods",
    "messages",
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


def test_each_folder_has_its_tests():
    folders = [path.parent.name for path in PACKAGE.glob("*/__init__.py")]
    assert "solver" in folders
    assert [folder for folder in folders if not any((Path(__file__).parent / folder).rglob("test_*.py"))] == []


def underscore_names(folder):
    """Those that the folder's files define, and those that they use on something other than `self`."""
    defined, used = set(), set()
    for path in [folder] if folder.is_file() else folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                defined.add(node.id)
            elif isinstance(node, ast.Attribute):
                (defined if isinstance(node.ctx, ast.Store) else used).add(node.attr)
            elif isinstance(node, ast.ImportFrom):
                used |= {alias.name for alias in node.names}
    return ({name for name in names if name[0] == "_" and name[1:2] != "_"} for names in (defined, used))


def test_no_folder_uses_an_underscore_name_of_another():
    names = {
        path.name: tuple(underscore_names(path)) for path in PACKAGE.iterdir() if path.is_dir() or path.suffix == ".py"
    }
    ours = set().union(*(defined for defined, _ in names.values())) - set(dir(torch.nn.Module()))
    assert "_vector" in ours & names["operators"][1]
    assert [(folder, name) for folder, (defined, used) in names.items() for name in used & ours - defined] == []
