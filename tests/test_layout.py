import ast
import functools
import graphlib
import importlib
import re
import subprocess
import sys
from pathlib import Path

import torch_fsd as fsd

ROOT = Path(fsd.__file__).parent
LAYERS = ["_compat", "_allocator", "_tf32", "_tensors", "_devices", "_graphs", "_files"]
LAYERS += ["_autograd"]
LAYERS += ["algebra", "operators", "solvers", "nn", "theory"]
LAYERS += ["imaging", "estimation", "restoration", "media", "data", "jobs"]
LAYERS += ["lightning", "deepinv", "cli", "__main__"]
PARTS = [*ROOT.glob("*.py"), *(path.parent for path in ROOT.glob("*/__init__.py"))]


@functools.cache
def nodes(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def imported(path):
    for node in nodes(path):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_down_the_layout():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        own = LAYERS.index(path.relative_to(ROOT).parts[0].removesuffix(".py"))
        for name in imported(path):
            if name.startswith("torch_fsd.") and name != "torch_fsd.__version__":
                assert LAYERS.index(name.split(".")[1]) <= own, f"{path} imports {name}"


def test_no_folder_has_over_20_modules_and_the_tests_mirror_the_package():
    for marker in ROOT.rglob("__init__.py"):
        assert len(list(marker.parent.glob("*.py"))) <= 20, marker.parent
    tests = Path(__file__).parent
    folders = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    assert {folder for folder in folders if not (ROOT / folder).is_dir()} == {Path("emulated")}


def test_no_modules_import_each_other():
    paths = {
        ".".join(p.relative_to(ROOT.parent).with_suffix("").parts): p for p in ROOT.rglob("*.py")
    }
    graph = {
        module: {part for name in imported(path) for part in (name, name.rpartition(".")[0])}
        & paths.keys()
        for module, path in paths.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) == paths.keys()


def private_uses(path):
    """The names that a file imports from the package, and the attributes that it touches."""
    for node in nodes(path):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torch_fsd"):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield node.attr


def defined(path):
    for node in nodes(path):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Attribute | ast.Name) and isinstance(node.ctx, ast.Store):
            yield getattr(node, "attr", None) or node.id


def test_no_package_uses_anothers_private_names():
    packages = {part.stem: [part] if part.is_file() else [*part.rglob("*.py")] for part in PARTS}
    own = {name: {n for path in paths for n in defined(path)} for name, paths in packages.items()}
    private = {n for names in own.values() for n in names if re.fullmatch(r"_[^_].*", n)}
    for name, paths in packages.items():
        for path in paths:
            assert not set(private_uses(path)) & private - own[name], path


def test_the_architecture_follows_a_frame_by_names_that_exist():
    page = (ROOT.parent / "docs/architecture.md").read_text(encoding="utf-8")
    lines = re.findall(r"^\d+\. .*", page, re.M)
    names = {name for path in ROOT.rglob("*.py") for name in defined(path)}
    assert len(lines) == 10
    assert set(re.findall(r"`(\w+)`", " ".join(lines))) - names == set()


def test_every_released_import_path_works():
    lists = sorted(Path(__file__).parent.glob("stored/imports-*.txt"))
    assert len(lists) == 2
    for line in "".join(file.read_text() for file in lists).splitlines():
        path, *names = line.split()
        module = importlib.import_module(path)
        assert [name for name in names if not hasattr(module, name)] == [], path
    moved = {
        "deblur_file": ["media.jobs", "jobs.files"],
        "blur_file": ["media.jobs", "jobs.files"],
        "estimate_kernel": ["estimation.blind"],
        "estimate_noise": ["restoration.noise", "estimation.noise"],
    }
    for name, paths in moved.items():
        for path in paths:
            assert getattr(importlib.import_module(f"torch_fsd.{path}"), name) is getattr(fsd, name)


def test_every_public_name_loads_from_where_type_checkers_look():
    homes = {name.rpartition(".")[2]: name for name in imported(ROOT / "__init__.py")}
    for name in fsd.__all__:
        value = getattr(fsd, name)
        assert homes[name] in (value.__name__, f"{getattr(value, '__module__', '')}.{name}")


def test_the_layer_and_the_deblurrer_load_nothing_heavier_than_torch():
    code = "import sys, torch_fsd as f; f.solve, f.HandheldDeblurrer; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    heavy = {"pytorch_lightning", "torchvision", "av", "matplotlib", "scipy", "deepinv"}
    assert "torch" in loaded.stdout.split()
    assert not heavy & set(loaded.stdout.split())
