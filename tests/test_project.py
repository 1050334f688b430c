import ast
import doctest
import subprocess
import sys

import pytest

import hessavg
from tests.support import ROOT

BASICS = {"errors", "files", "console"}
MAY_IMPORT = {
    "optim": set(),
    "sampling": set(),
    "data": BASICS,
    "store": BASICS,
    "problems": BASICS | {"data"},
    "report": BASICS | {"store", "sampling"},
    "training": BASICS | {"optim", "sampling", "problems", "store"},
}


def imports(package):
    for path in (ROOT / "hessavg" / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


def loaded_by(statement):
    script = f"import sys; {statement}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    names = list(imports(package))
    assert {name[1] for name in names if name[0] == "hessavg"} <= MAY_IMPORT[package] | {package}
    outside = {name[0] for name in names} - sys.stdlib_module_names - {"hessavg"}
    assert not outside & {"hydra", "omegaconf", "tensorflow"}
    assert package != "optim" or outside == {"jax", "optax"}


def test_the_library_loads_none_of_the_harness():
    heavy = {"hydra", "flax", "pandas", "matplotlib", "tensorflow_datasets", "wandb"}
    assert not loaded_by("from hessavg import *") & heavy


def test_reports_load_no_jax():
    assert "jax" not in loaded_by("import hessavg.report.folder, hessavg.report.sweep")


@pytest.mark.parametrize("name", ["dan", "dan2", "adahessian", "fan", "newton", "norm_test"])
def test_docstring_examples(name):
    (example,) = doctest.DocTestFinder().find(getattr(hessavg, name), globs={})
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0
