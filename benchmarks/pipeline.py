"""A job from file to file against PyAV's transcoding, and the operators that a GPU would launch.

The clip is the built-in footage, or the first frames of `--clip`, at 720p. It is restored by `fast`
under a given `disk:4`, and passes through the default job while it is sharp.
"""

import tempfile
from pathlib import Path

import av
import numpy as np
import torch
from common import best_times, parser, table, verdict
from torch.nn import functional as F
from torch.utils._python_dispatch import TorchDispatchMode

import torch_fsd as fsd
from torch_fsd.media.frames import Frame
from torch_fsd.media.video import formats
from torch_fsd.restoration.registry import load_any

SIZE = (720, 1280)
KERNEL = "disk:4"
RATIO_WITH_KERNEL = 4
RATIO_WHEN_SHARP = 2.5
OPERATORS = {"fast": 100, "quality": 600, "handheld-fast": 1300, "handheld-quality": 1300}
BATCH = 16  # frames of 720p, which a job gives a large GPU at once


def enlarged(scene):
    return F.interpolate(scene[None], SIZE, mode="bicubic")[0]


def mirrored(scene):
    """Enlarging would leave it soft, and the default job would restore it."""
    padded = np.pad(scene.numpy(), [(0, 0), (0, SIZE[0]), (0, SIZE[1])], "symmetric")
    return torch.from_numpy(padded[:, : SIZE[0], : SIZE[1]])


def write_clip(path, scenes, frames, fit):
    """The scenes play forwards and backwards, and `fit` brings each to 720p."""
    with av.open(path, "w") as container:
        stream = container.add_stream("ffv1", 25, height=SIZE[0], width=SIZE[1], pix_fmt="yuv420p")
        for t in range(frames):
            scene = scenes[abs((t + len(scenes)) % (2 * len(scenes) - 1) - len(scenes) + 1)]
            scene = fit(scene.expand(3, -1, -1)).clamp(0, 1)
            pixels = (scene * 255).byte().permute(1, 2, 0).contiguous().numpy()
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        container.mux(stream.encode(None))


def transcode(source, output):
    plan = formats.choose(".mp4", None, None, Frame(torch.empty(3, *SIZE)), None)
    with av.open(source) as reader, av.open(output, "w") as writer:
        stream = writer.add_stream(plan.encoder, 25, plan.options, height=SIZE[0], width=SIZE[1])
        stream.thread_type = reader.streams.video[0].thread_type = "AUTO"
        for frame in reader.decode(video=0):
            frame.pict_type = 0  # or the encoder would be told to copy the source's choices
            writer.mux(stream.encode(frame))
        writer.mux(stream.encode(None))


def against_transcoding(folder, scenes, frames, device):
    """A row for each job."""
    names = "lossless.mkv", "sharp.mp4", "blurred.mp4", "out.mp4"
    lossless, sharp, blurred, output = (str(folder / name) for name in names)
    write_clip(lossless, scenes, frames, mirrored)
    transcode(lossless, sharp)
    if fsd.estimate_kernel(fsd.read_video(sharp, slice(2))).numel() > 1:
        raise SystemExit("the clip is not sharp, so it would not pass through")
    write_clip(lossless, scenes, frames, enlarged)
    fsd.blur_file(lossless, blurred, KERNEL, 0.003, gamma=2.2, overwrite=True)

    def row(job, source, ratio, **options):
        ours, peer = best_times(
            device,
            lambda: fsd.deblur_file(source, output, device=device, overwrite=True, **options),
            lambda: transcode(source, output),
            repeats=1,
        )
        times = (f"{1e3 * seconds / frames:.0f}" for seconds in (ours, peer))
        return [job, *times, f"{ours / peer:.2f}", f"{ratio}: {verdict(ours <= ratio * peer)}"]

    return [
        row("`fast` with a kernel", blurred, RATIO_WITH_KERNEL, kernel=KERNEL, model="fast"),
        row("sharp, with no kernel", sharp, RATIO_WHEN_SHARP),
    ]


class Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


@torch.no_grad()
def operators(name):
    model = load_any(name).to("meta")
    blur = 0.5 if model.needs.blur == "shutter" else fsd.load_kernel(KERNEL).to("meta")
    video = torch.empty(BATCH, 3, *SIZE, device="meta")
    with Counter() as counter:
        model(video, blur, gamma=2.2)
    each, most = counter.count / len(video), OPERATORS[name]
    return [f"`{name}`", f"{each:.0f}", f"{most}: {verdict(each <= most)}"]


def main():
    options = parser(__doc__)
    options.add_argument("--clip", type=Path)
    options.add_argument("--frames", type=int, default=300)
    args = options.parse_args()
    rows = [operators(name) for name in OPERATORS]
    table("Operators that are not views, for each frame", ["", "count", "target"], rows)
    built_in = fsd.demo_footage(48, (360, 640))
    clips = {"built-in, with clipped highlights": built_in, "the same, dimmed": 0.85 * built_in}
    if args.clip:
        clips[args.clip.name] = fsd.read_video(args.clip, slice(48))
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            [name, *row]
            for name, scenes in clips.items()
            for row in against_transcoding(Path(folder), scenes, args.frames, args.device)
        ]
    header = ["clip", "job", "ours", "transcoding", "ratio", "target"]
    table("Milliseconds a frame, H.264 to H.264, with the look at the clip", header, rows)


if __name__ == "__main__":
    main()
