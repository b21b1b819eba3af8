import os
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder
from samples import scene, write_frames


def test_the_wheel_holds_all_that_the_command_needs(tmp_path):
    builder = WheelBuilder(str(Path(__file__).parents[1]))
    (wheel,) = builder.build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    write_frames(tmp_path / "in", scene(2))
    code = """
import torch_fsd as fsd
for model in ("fast", "quality"):
    fsd.deblur_file("in", model, "disk:2", model=model)
    fsd.HandheldDeblurrer.pretrained(model)
fsd.demo_footage(1)
print(fsd.__file__)
"""
    env = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    used = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=env, text=True)
    assert Path(used.strip()).is_relative_to(tmp_path)
    assert (tmp_path / "site/torch_fsd/py.typed").exists()
    assert len(list((tmp_path / "quality").iterdir())) == 2
