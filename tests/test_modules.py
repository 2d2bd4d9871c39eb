"""How the package's names are imported, and that modules keep to their own private ones."""

import ast
import inspect
import pickle
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import joblib
import pytest

import hybridqml as hq
from hybridqml._moved import _MOVED

PACKAGE = Path(hq.__file__).parent

WAYS_TO_THE_RACE = [
    "found = hybridqml.compare.race.compare_schedulers",
    "import hybridqml.compare.race; found = hybridqml.compare.race.compare_schedulers",
    "import hybridqml.compare.race as module; found = module.compare_schedulers",
    "from hybridqml.compare.race import compare_schedulers as found",
]


def test_compare_is_a_function_that_leads_to_its_modules():
    import hybridqml.compare.report as report

    assert report.Report is hq.Report
    assert inspect.isfunction(hq.compare)
    assert list(inspect.signature(hq.compare).parameters)[:2] == ["X", "y"]
    assert "Args:" in hq.compare.__doc__
    assert pickle.loads(pickle.dumps(hq.compare)) is hq.compare


@pytest.mark.slow
@pytest.mark.parametrize("first", WAYS_TO_THE_RACE)
def test_any_way_to_import_the_race_may_come_first(first):
    check = "assert found is hybridqml.compare_schedulers"
    lines = ["import hybridqml", *(f"{way}; {check}" for way in [first, *WAYS_TO_THE_RACE])]
    lines.append("import inspect; assert inspect.isfunction(hybridqml.compare)")
    subprocess.run([sys.executable, "-c", "\n".join(lines)], check=True)


def test_a_function_that_uses_the_package_can_go_to_a_worker():
    sent = pickle.dumps(joblib.wrap_non_picklable_objects(lambda: hq))
    assert pickle.loads(sent)() is hq


def test_a_star_import_brings_no_modules():
    assert {"HHL", "InputError", "compare"} <= set(hq.__all__)
    assert {"circuits", "data", "papers", "__version__"} == set(dir(hq)) - set(hq.__all__)


@pytest.mark.parametrize("old", _MOVED)
def test_an_old_path_leads_to_the_new_one(old):
    module, _, name = f"hybridqml.{old}".partition(":")
    new_module, _, new_name = _MOVED[old].partition(":")
    members = vars(import_module(new_module))
    if not name:
        name = new_name = next(each for each in members if each[0].isupper())
    assert getattr(import_module(module), name) is members[new_name]
    path = PACKAGE.parent / module.replace(".", "/")
    assert not path.with_suffix(".py").exists(), "the table would hide this module"


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def is_on_self(attribute):
    return ast.unparse(attribute.value) in ("self", "cls", "super()")


def private_names_defined_in(tree):
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            names.update([node.attr] if is_on_self(node) else [])
    return set(filter(is_private, names))


def test_no_module_uses_the_private_names_of_another():
    """A subclass may use its base's through `self`. `internals.py` is for other libraries'."""
    trees = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
    defined = {path: private_names_defined_in(tree) for path, tree in trees.items()}
    ours = set().union(*defined.values())
    del trees[PACKAGE / "backend" / "internals.py"]
    found = []
    for path, tree in trees.items():
        foreign = ours - defined[path]
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and node.attr in foreign and not is_on_self(node):
                found.append(f"{path.relative_to(PACKAGE)}:{node.lineno} {node.attr}")
            elif isinstance(node, ast.alias) and node.name in foreign:
                found.append(f"{path.relative_to(PACKAGE)}:{node.lineno} {node.name}")
    assert found == []
