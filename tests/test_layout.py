import ast
import subprocess
import sys
from pathlib import Path

import torch_fsd as fsd

ROOT = Path(fsd.__file__).parent
LAYERS = ["_tensors", "_files", "algebra", "operators", "solvers", "nn", "restoration", "media"]
LAYERS += ["lightning", "deepinv", "cli", "__main__"]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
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


def test_every_public_name_loads_from_where_type_checkers_look():
    homes = {name.rpartition(".")[2]: name for name in imported(ROOT / "__init__.py")}
    for name in fsd.__all__:
        value = getattr(fsd, name)
        assert homes[name] in (value.__name__, f"{getattr(value, '__module__', '')}.{name}")


def test_the_layer_and_the_deblurrer_load_nothing_heavier_than_torch():
    code = "import sys, torch_fsd as f; f.UnrolledFSD, f.solve, f.Deblurrer; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    heavy = {"pytorch_lightning", "torchvision", "av", "matplotlib", "scipy", "deepinv"}
    assert "torch" in loaded.stdout.split()
    assert not heavy & set(loaded.stdout.split())
