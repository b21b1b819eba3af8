"""Small media files, written and read back with PyAV alone."""

import functools
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import scipy.ndimage
import torch
from PIL import Image, ImageDraw, ImageFont

import torch_fsd as fsd


def scene(frames=4, size=(48, 64)):
    """`(T, H, W, 3)` bytes, with muted colours that chroma subsampling keeps."""
    video = fsd.demo_footage(frames, size)
    return (video.lerp(video.mean(1, True), 0.7) * 255).round().byte().permute(0, 2, 3, 1).numpy()


def leaves(size=(200, 200), smallest=3):
    """A sharp `(1, 3, H, W)` scene of overlapping discs, with the statistics of a photograph."""
    return _leaves(*size, smallest).clone()


@functools.cache
def _leaves(H, W, smallest):
    random = np.random.default_rng(0)
    image = Image.new("RGB", (4 * W, 4 * H), "grey")
    for _ in range(H * W // smallest**2):
        radius = 4 * min(smallest / random.random() ** 0.5, 10 * smallest)
        colour = random.integers(30, 200) + random.integers(-20, 20, 3)
        ImageDraw.Draw(image).circle(tuple(4 * random.random(2) * (W, H)), radius, tuple(colour))
    return torch.from_numpy(np.array(image.reduce(4))).permute(2, 0, 1)[None] / 255


def trained(name):
    """A shipped hand-held model, or `"windowed"` for the `quality` of version 0.2.0."""
    stored = Path(__file__).parent / "stored/handheld-quality-0.2.safetensors"
    return fsd.HandheldDeblurrer.pretrained(stored if name == "windowed" else name)


def swaying(t):
    """A hand's path, down and across, at about 10 pixels a frame."""
    return np.array([11 * np.sin(0.7 * t) + 1.5 * np.sin(2.3 * t), 16 * np.cos(0.5 * t + 1)])


@functools.cache
def handheld(path=swaying, shutter=0.8, times=(-2, -1, 0, 1, 2), size=(128, 192), gamma=2.2):
    """Sharp and blurred frames of a camera that follows `path`, by SciPy's Fourier shifts."""
    room = 2 * int(max(np.abs(path(t)).max() for t in times)) + 64
    light = leaves((size[0] + room, size[1] + room))[0].numpy() ** gamma
    spectrum = np.fft.rfft2(light)
    H, W = light.shape[1:]

    def shifted(down, across):
        """The transfer function of a shift, which is separable."""
        rows = scipy.ndimage.fourier_shift(np.ones(H), down)
        return np.outer(rows, scipy.ndimage.fourier_shift(np.ones(W // 2 + 1), across, W))

    def frames(exposure):
        for t in times:
            moments = np.unique(t + exposure * (np.arange(32) - 15.5) / 32)
            blur = sum(shifted(*path(moment)) for moment in moments) / len(moments)
            whole = np.fft.irfft2(spectrum * blur, light.shape[1:]).clip(0, 1) ** (1 / gamma)
            yield whole[:, room // 2 : -room // 2, room // 2 : -room // 2]

    return [
        (torch.tensor(np.stack([*frames(s)])).float() * 255).round() / 255 for s in (0, shutter)
    ]


@functools.cache
def crossing(velocity=(20, 0), radius=30, shutter=0.7, frames=5, size=(192, 256)):
    """Sharp and blurred frames of a disc that crosses a still scene, and where it is midway."""
    light = leaves(size)[0].numpy() ** 2.2
    skin = light[::-1, ::-1, ::-1] * 1.4
    rows, columns = (np.arange(n) - n / 2 for n in size)
    cover = (radius - np.hypot(rows[:, None], columns)).clip(0, 1)
    disc = np.concatenate([skin * cover, cover[None]])

    def instant(t):
        moved = disc
        for axis, speed in zip((2, 1), velocity, strict=True):  # bilinear, an axis at a time
            whole, part = divmod(speed * t, 1)
            near, far = (np.roll(moved, int(whole) + k, axis) for k in (0, 1))
            moved = near + part * (far - near)
        return light * (1 - moved[3]) + moved[:3]

    def frame(t, moments):
        phases = (np.arange(moments) + 0.5) / moments - 0.5
        return np.mean([instant(t + shutter * phase) for phase in phases], 0) ** (1 / 2.2)

    times = np.arange(frames) - frames // 2
    sides = (np.stack([frame(t, moments) for t in times]) for moments in (1, 14))
    sharp, blurred = (
        (torch.tensor(side).float().clamp(0, 1) * 255).round() / 255 for side in sides
    )
    return sharp, blurred, torch.tensor(cover > 0.5)


def defocused(frames, radii, gamma=2.2):
    """Each frame under a disk of its own, by SciPy, with mirrored edges."""
    each = []
    for frame, radius in zip(frames.numpy(), radii, strict=True):
        taps = np.arange(-int(radius) - 1, int(radius) + 2)
        disk = (radius + 0.5 - np.hypot(taps[:, None], taps)).clip(0, 1)
        each.append(scipy.ndimage.convolve(frame**gamma, disk[None] / disk.sum()) ** (1 / gamma))
    return (torch.tensor(np.stack(each)) * 255).round() / 255


def as_bytes(frames):
    return (frames * 255).round().byte().permute(0, 2, 3, 1).numpy()


def captioned(frames, place=(20, 150)):
    cover = Image.new("L", frames.shape[:-3:-1])
    ImageDraw.Draw(cover).text(place, "12:04 Hello", 255, ImageFont.load_default(20))
    return frames.lerp(torch.ones(()), torch.from_numpy(np.array(cover)) / 255)


def write_frames(folder, frames, names=None):
    folder.mkdir(parents=True, exist_ok=True)
    for t, pixels in enumerate(frames):
        Image.fromarray(pixels).save(folder / (names[t] if names else f"{t:04d}.png"))
    return folder


def write_video(
    path, frames, codec="libx264", pix_fmt="yuv420p", times=None, audio=None, tweak=None
):
    """`times` are in milliseconds. `tweak(container, stream)` may return packets to add."""
    with av.open(f"file:{path}", "w") as container:
        sound = container.add_stream(audio, 48000, layout="stereo") if audio else None
        options = {"crf": "10", "x264-params": "cpu-independent=1"} if "264" in codec else {}
        stream = container.add_stream(codec, 25, options=options)
        context = stream.codec_context
        context.height, context.width = frames[0].shape[:2]
        context.pix_fmt, context.time_base = pix_fmt, Fraction(1, 1000)
        extra = tweak(container, stream) if tweak else None
        for t, pixels in enumerate(frames):
            layout = "rgba" if pixels.shape[-1] == 4 else "rgb24"
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), layout)
            frame.pts, frame.time_base = times[t] if times else 40 * t, Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
        container.mux(extra or [])
        if sound:
            wave = 0.3 * np.sin(np.arange(1920 * len(frames), dtype=np.float32) / 20)
            block = av.AudioFrame.from_ndarray(np.stack([wave, wave]), "fltp", "stereo")
            block.sample_rate, block.pts = 48000, 0
            container.mux([*sound.encode(block), *sound.encode(None)])
    return path


def decode(path):
    with av.open(f"file:{path}") as container:
        return list(container.decode(video=0))


def pixels(path, layout="rgb24"):
    return np.stack([frame.to_ndarray(format=layout) for frame in decode(path)]).astype(int)


def packets(path, kind):
    with av.open(f"file:{path}") as container:
        streams = [stream for stream in container.streams if stream.type == kind]
        return [bytes(p) for p in container.demux(streams) if p.size] if streams else []


def copy(source, output, **options):
    """The whole pipeline with nothing to change: a one-pixel kernel and no noise."""
    fsd.blur_file(source, output, "motion:1", **options)
    return output


def plan_without_the_check(source):
    """So that a job gives the model's own result."""
    plan = Path(f"{source}.toml")
    fsd.deblur_file(source, None, model="fast", shutter=0.8, gamma=2.2, save_plan=plan)
    plan.write_text(plan.read_text().replace("check = true", "check = false"))
    return plan
