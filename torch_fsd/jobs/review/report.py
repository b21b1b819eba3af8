"""The report: one HTML file, which holds its pictures and needs no network."""

import base64
import io
from html import escape
from importlib import resources
from string import Template

from PIL import Image
from torch import Tensor

from torch_fsd.jobs.review.previews import Preview
from torch_fsd.jobs.review.shots import Shot
from torch_fsd.media.sources import Source

_JPEG_QUALITY = 92  # with full chroma; its ringing then stays below what a zoom would show
_MAX_SEGMENTS = 300  # of the timeline; shorter shots without a preview are joined


def report_page(source: Source, shots: list[Shot], previews: dict[int, Preview]) -> str:
    """`previews` are by each shot's place in `shots`."""
    frames = range(shots[0].frames.start, shots[-1].frames.stop)
    changed = sum(not shot.is_idle for shot in shots)
    summary = "{}x{}".format(*source.size) + f", frames {frames.start}:{frames.stop}. "
    summary += f"Shots: {len(shots)}, of which {changed} to be restored."
    if len(previews) < len(shots):
        summary += f" The {len(previews)} longest are shown; --start and --end choose others."
    page = resources.files("torch_fsd.jobs.review").joinpath("report.html").read_text("utf-8")
    return Template(page).substitute(
        name=escape(source.path.name),
        summary=escape(summary),
        timeline="".join(_timeline(shots, previews, len(frames))),
        shots="".join(_section(k, shots[k], preview) for k, preview in previews.items()),
    )


def _timeline(shots: list[Shot], previews: dict[int, Preview], length: int) -> list[str]:
    segments = []
    waiting = 0  # frames of shots that have no segment yet
    for k, shot in enumerate(shots):
        if k not in previews:
            waiting += len(shot.frames)
            is_last = k + 1 == len(shots) or k + 1 in previews
            if is_last or waiting * _MAX_SEGMENTS >= length:
                segments.append(f'<span class="{_style(shot)}" style="flex:{waiting}"></span>')
                waiting = 0
            continue
        label = escape(f"Shot {k + 1}, {shot.title()}: {shot.findings[0].kind}")
        segments.append(
            f'<a class="{_style(shot)}" style="flex:{len(shot.frames)}" href="#shot-{k + 1}" '
            f'title="{label}" aria-label="{label}">{k + 1}</a>'
        )
    return segments


def _style(shot: Shot) -> str:
    if shot.is_idle:
        return "idle"
    return "motion" if any("motion" in one.kind for one in shot.findings) else "other"


def _section(k: int, shot: Shot, preview: Preview) -> str:
    title, *findings = map(escape, shot.lines())
    frames = f"frames = [{shot.frames.start}, {shot.frames.stop}]"
    views = [(one.label, one.line, one.pixels) for one in preview.choices]
    views += [] if preview.blur is None else [("The blur that was found", "", preview.blur)]
    pictures = "".join(
        f'<img class="after" src="{_data_url(pixels)}" alt="{label}"{" hidden" * (n > 0)}>'
        for n, (label, _, pixels) in enumerate(views)
    )
    buttons = "".join(
        f'<label><input type="radio" name="view-{k}"{" checked" * (n == 0)}> {label}'
        + (f" <code>{escape(line)}</code>" if line else "")
        + "</label>"
        for n, (label, line, _) in enumerate(views)
    )
    return f"""
<section id="shot-{k + 1}" tabindex="-1">
<h2>Shot {k + 1} <small>{title}</small></h2>
<p>{"<br>".join(findings)}{"; left as it is" * shot.is_idle}</p>
<div class="columns">
<div class="view" tabindex="0" role="group" aria-label="Frame {preview.number}, before and after">
<div class="pictures"><img src="{_data_url(preview.before)}" alt="Before"></div>
<div class="wiped"><div class="pictures">{pictures}</div></div>
<span class="tag">before</span><span class="tag right">after</span>
</div>
<div class="controls">
<fieldset><legend>Frame {preview.number}, on the right</legend>{buttons}</fieldset>
<label>Wipe <input class="wipe" type="range" min="0" max="100" step="1" value="50"></label>
<label>Zoom <input class="zoom" type="range" min="1" max="6" step="1" value="1"></label>
<p>In a plan, this is the shot with <code>{frames}</code>.
<code>strength = 0</code> leaves it alone.</p>
</div></div></section>"""


def _data_url(pixels: Tensor) -> str:
    image = Image.fromarray(pixels.expand(3, -1, -1).permute(1, 2, 0).contiguous().numpy())
    file = io.BytesIO()
    image.save(file, "JPEG", quality=_JPEG_QUALITY, subsampling=0)
    return "data:image/jpeg;base64," + base64.b64encode(file.getvalue()).decode()
