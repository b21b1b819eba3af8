"""The verdict on each stretch of a clip, as a job reaches it or a little before."""

from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from torch_fsd._devices import select_device
from torch_fsd.jobs.analysis import ClipAnalysis
from torch_fsd.jobs.shots import ShotFinder, Stretch
from torch_fsd.jobs.verdicts import BlurOptions, Verdict, estimate_blur
from torch_fsd.media.cursor import Cursor


class JudgedStretch(NamedTuple):
    stretch: Stretch
    verdict: Verdict
    is_last: bool  # of the clip


class StretchJudge:
    """It reads the clip with two decoders of its own: one finds the stretches, one samples them."""

    def __init__(self, analysis: ClipAnalysis, options: BlurOptions) -> None:
        self.analysis = analysis
        self.options = options
        self.finder = ShotFinder(analysis, Cursor(analysis.source))
        self.cursor = Cursor(analysis.source)
        self.pending: Future[JudgedStretch] | None = None

    def stretch_at(self, number: int) -> JudgedStretch:
        """The stretch of that frame.

        The numbers must rise from call to call. After `begin(n)`, the next must be `n`.
        """
        pending, self.pending = self.pending, None
        return self._judge(number) if pending is None else pending.result()

    def begin(self, number: int) -> None:
        """Start on that frame's stretch in another thread. `stretch_at` raises what that raises."""
        pool = ThreadPoolExecutor(1, initializer=select_device, initargs=(self.analysis.device,))
        self.pending = pool.submit(self._judge, number)
        pool.shutdown(wait=False)  # if the thread stayed, its OpenMP workers would slow all others

    def close(self) -> None:
        if self.pending is not None:
            self.pending.exception()  # waits, since that thread is using the decoders
        self.finder.cursor.close()
        self.cursor.close()

    def _judge(self, number: int) -> JudgedStretch:
        stretch = self.finder.stretch_at(number)
        verdict = estimate_blur(stretch, self.cursor, self.analysis, self.options)
        return JudgedStretch(stretch, verdict, self.finder.is_end(stretch.frames.stop))
