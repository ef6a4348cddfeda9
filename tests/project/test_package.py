"""The package as it is shipped, and its layers."""

import ast
import graphlib
import os
import re
import shutil
import subprocess
import sys
from collections import defaultdict

import pytest

from torchrtr import _kernels

from helpers.problems import ROOT

LAYERS = [
    {"_kernels", "_support", "_version"},
    {"manifolds", "linalg", "io"},
    {"parameter"},
    {"constraints", "objective"},
    {"solvers"},
    {"optim"},
    {"monitor", "diagnostics", "bounds"},
    {"sdp", "functional", "nn"},
    {"cli", "_moved"},
    {"__init__", "__main__"},
]
PROGRAM = """
import pathlib, sys, torch, torchrtr as rt
home = pathlib.Path(rt.__file__).parent
x = rt.ManifoldParameter(torch.ones(3), rt.Sphere())
print(home.parent.name, (home / "py.typed").exists(), rt.RTR([x]).minimize(lambda: x[0]).status)
"""


def test_each_layer_imports_only_those_below():
    level = {name: height for height, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "torchrtr").rglob("*.py"):
        parts = path.relative_to(ROOT / "torchrtr").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                for name in [node.module] if node.module else [alias.name for alias in node.names]:
                    layer = name.split(".")[0]
                    assert layer == parts[0] or level[layer] < level[parts[0]], (
                        f"{path} imports {name}"
                    )


def test_no_imports_form_a_circle():
    def module_at(path):
        return next(
            (p for p in (path.with_suffix(".py"), path / "__init__.py") if p.exists()), None
        )

    imports = {}
    for path in (ROOT / "torchrtr").rglob("*.py"):
        imports[path] = set()
        for node in ast.walk(ast.parse(path.read_text())):  # Also under TYPE_CHECKING.
            if isinstance(node, ast.ImportFrom) and node.level:
                source = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                imports[path] |= {
                    module_at(source / a.name) or module_at(source) for a in node.names
                }
    assert set(graphlib.TopologicalSorter(imports).static_order()) == imports.keys()


def test_no_layer_uses_the_private_members_of_another():
    def private(node):
        return (
            node.attr
            if isinstance(node, ast.Attribute) and re.fullmatch("_[a-z].*", node.attr)
            else None
        )

    owners, uses = defaultdict(set), set()
    for path in (ROOT / "torchrtr").rglob("*.py"):
        layer = path.relative_to(ROOT / "torchrtr").parts[0].replace("constraints", "parameter")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.AnnAssign):
                owners[ast.unparse(node.target)].add(layer)
            elif isinstance(node, ast.FunctionDef):
                owners[node.name].add(layer)
            elif (name := private(node)) and not (
                isinstance(node.ctx, ast.Load) and ast.unparse(node.value) == "self"
            ):
                owners[name].add(layer) if isinstance(node.ctx, ast.Store) else uses.add(
                    (layer, name)
                )
    assert {
        (layer, name) for layer, name in uses if owners[name] and layer not in owners[name]
    } == set()


def copy_the_source(target):
    built = shutil.ignore_patterns("*.pyc", "*.so")
    shutil.copytree(ROOT / "torchrtr", target / "torchrtr", ignore=built)
    for name in ("setup.cfg", "setup.py", "pyproject.toml", "README.md", "MANIFEST.in"):
        shutil.copy(ROOT / name, target)


@pytest.mark.slow
def test_free_threaded_python_gets_a_wheel_without_the_limited_api(tmp_path):
    copy_the_source(tmp_path)
    program = (
        "import sysconfig; from setuptools import build_meta;"
        "sysconfig.get_config_vars()['Py_GIL_DISABLED'] = 1; build_meta.build_wheel('dist')"
    )
    without_compiler = os.environ | {"CC": "/no/such/compiler"}
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=without_compiler, check=True)
    (wheel,) = (tmp_path / "dist").iterdir()
    assert "abi3" not in wheel.name


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_installs_and_runs_outside_the_checkout(tmp_path, route):
    # The wheel gets kernels, unoptimized to save time. The other route finds no compiler.
    settings = {"TORCHRTR_CFLAGS": "-O0"} if route == "wheel" else {"CC": "/no/such/compiler"}

    def run(*command, cwd=tmp_path):
        done = subprocess.run(
            command, cwd=cwd, capture_output=True, text=True, env=os.environ | settings
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    copy_the_source(source := tmp_path / "source")
    if route == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", cwd=source)
        (requirement,) = (source / "dist").glob("*.whl")
    else:
        if not shutil.which("git"):
            pytest.skip("git is not installed")
        git = "git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Source"]):
            run(*git, *command, cwd=source)
        requirement = f"git+{source.as_uri()}"
    pip = sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation"
    run(*pip, "--target", "installed", str(requirement))
    output = run(sys.executable, "-c", PROGRAM, cwd=tmp_path / "installed")
    command = run(sys.executable, "-m", "torchrtr", "--version", cwd=tmp_path / "installed")
    assert ("no compiled kernels" in command) == (route == "git" or _kernels.native is None)
    assert (tmp_path / "installed/bin/torchrtr").exists()
    assert output.split() == ["installed", "True", "second_order"]
