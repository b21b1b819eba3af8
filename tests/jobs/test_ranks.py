import itertools
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import own_models
import pytest
from samples import packets, pixels, scene, write_video

import torch_fsd as fsd
from torch_fsd.cli import main
from torch_fsd.jobs.ranks import Ranks

OPTIONS = ["--kernel", "disk:2", "--model", "fast"]
# Logs how many frames each rank restores, and can fail in the second.
SCRIPT = """
import os, sys
from torch_fsd.cli import main
from torch_fsd.jobs.restore.restorer import Restorer
real, done, rank = Restorer.__call__, [], os.environ["RANK"]
def counted(self, chunk):
    if rank == "1" and len(done) >= 128 and os.path.exists("fail"):
        raise OSError(28, "No space left on device")
    done.extend(chunk.video[chunk.wanted])
    return real(self, chunk)
Restorer.__call__ = counted
status = main()
open(f"log/{rank}", "w").write(str(len(done)))
sys.exit(status)
"""


def torchrun(*words):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}", *words]
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    env = os.environ | {"GLOO_SOCKET_IFNAME": loopback}
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_shares_are_whole_segments_that_cover_the_job():
    for frames, size in itertools.product(range(1, 40), (1, 2, 3, 7)):
        shares = [Ranks(rank, size).own_frames(frames, 4) for rank in range(size)]
        assert [*itertools.chain(*shares)] == [*range(frames)]
        assert shares[0] and all(own_frames.start % 4 == 0 for own_frames in shares if own_frames)


@pytest.mark.slow
def test_two_ranks_share_a_video_and_go_on_after_a_failure():
    write_video(Path("in.mp4"), np.tile(scene(10), (40, 1, 1, 1)), audio="aac")
    Path("script.py").write_text(SCRIPT)
    Path("log").mkdir()
    words = ["deblur", "in.mp4", "a.mp4", *OPTIONS, "--frames", "16:"]
    Path("fail").touch()
    failed = torchrun("script.py", *words)
    assert failed.returncode and "No space left" in failed.stderr and not Path("a.mp4").exists()
    Path("fail").unlink()
    result = torchrun("script.py", *words)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("wrote 384 frames") == result.stdout.count("found") == 1
    assert int(Path("log/0").read_text()) <= 96 == int(Path("log/1").read_text())
    assert main([*words[:2], "whole.mp4", *words[3:]]) == 0
    assert np.array_equal(pixels("a.mp4"), pixels("whole.mp4"))
    assert packets("a.mp4", "audio") == packets("whole.mp4", "audio")
    assert not list(Path().glob(".partial*"))


@pytest.mark.slow
@pytest.mark.parametrize(("frames", "output"), [(20, "out"), (3, "out.mp4")])
def test_ranks_fill_a_folder_and_a_short_clip_leaves_one_idle(frames, output):
    write_video(Path("in.mp4"), scene(frames))
    result = torchrun("-m", "torch_fsd", "deblur", "in.mp4", output, *OPTIONS)
    assert result.returncode == 0, result.stderr
    assert main(["deblur", "in.mp4", f"whole-{output}", *OPTIONS]) == 0
    assert (fsd.read_video(output) - fsd.read_video(f"whole-{output}")).abs().max() < 1.5 / 255


UNEQUAL = """
import os, sys
from torch_fsd.cli import main
from torch_fsd.jobs import job
job._MAX_CHUNK_FRAMES = 3 if os.environ["RANK"] == "0" else 9  # as on cards of two sizes
sys.exit(main())
"""
LAUNCHER = (
    "import subprocess, sys; sys.exit(subprocess.call([sys.executable, 'job.py', *sys.argv[1:]]))"
)


@pytest.mark.slow
def test_ranks_behind_a_launcher_and_with_unequal_memory_write_every_frame():
    write_video(Path("in.mp4"), scene(20))
    Path("job.py").write_text(UNEQUAL)
    Path("launcher.py").write_text(LAUNCHER)
    result = torchrun("launcher.py", "deblur", "in.mp4", "out", *OPTIONS)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("wrote 20 frames") == 1
    assert sorted(path.name for path in Path("out").iterdir()) == [f"{k:06}.png" for k in range(20)]


@pytest.mark.slow
def test_ranks_share_the_files_of_a_tree():
    Path("in").mkdir()
    for k in range(3):
        write_video(Path(f"in/{k}.mp4"), scene(2 + k))
    result = torchrun("-m", "torch_fsd", "deblur", "in", "out", *OPTIONS)
    assert "wrote 9 frames" in result.stdout, result.stderr
    assert [len(pixels(path)) for path in sorted(Path("out").iterdir())] == [2, 3, 4]


@pytest.mark.slow
def test_two_ranks_give_the_frames_of_one_with_a_recipes_model_that_has_a_state():
    write_video(Path("in.mp4"), np.tile(scene(10), (23, 1, 1, 1)))
    shutil.copy(own_models.__file__, "mine.py")
    Path("r.yaml").write_text("model: {restorer: {class_path: mine.Recurrent}}")
    words = ["deblur", "in.mp4", "a.mkv", "--config=r.yaml", "--codec=ffv1", "--frames=5:"]
    result = torchrun("-m", "torch_fsd", *words)
    assert result.returncode == 0, result.stderr
    fsd.deblur_file("in.mp4", "whole.mkv", model=own_models.Recurrent(), codec="ffv1")
    assert np.array_equal(pixels("a.mkv"), pixels("whole.mkv")[5:])
