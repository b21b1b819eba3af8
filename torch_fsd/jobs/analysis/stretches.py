"""The verdict on each stretch of a clip, as a job reaches it or a little before."""

import functools
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from torch_fsd._devices import select_device
from torch_fsd.estimation.clip.shots import MARGIN, Picture, ShotFinder, Stretch
from torch_fsd.estimation.clip.verdicts import BlurEstimator, Verdict
from torch_fsd.estimation.sampling import middle
from torch_fsd.jobs.analysis.clip import ClipAnalysis
from torch_fsd.jobs.stream.threads import using_cores
from torch_fsd.media.cursor import Cursor

FADE = MARGIN // 2  # the frames over which one verdict gives way to the next, within a shot
# The scan's operators are short. On more cores they mostly wait for a worker that a codec or
# another job has pushed off its core: three jobs on 16 cores scanned ten times as slowly as one.
_SCAN_CORES = 2


class AnalysedStretch(NamedTuple):
    stretch: Stretch
    verdict: Verdict
    is_last: bool  # of the clip
    earlier: "AnalysedStretch | None" = None  # in the same shot, if its verdict is still fading


class StretchAnalysis:
    """It reads the clip with two decoders of its own: one finds the stretches, one samples them."""

    def __init__(self, clip: ClipAnalysis, estimator: BlurEstimator) -> None:
        self.clip = clip
        self.estimator = estimator
        self.scanning = Cursor(clip.source)
        self.sampling = Cursor(clip.source)
        self.finder = ShotFinder(functools.partial(_read, clip, self.scanning), clip.size)
        self.last: AnalysedStretch | None = None
        self.pending: Future[AnalysedStretch] | None = None

    def stretch_at(self, number: int) -> AnalysedStretch:
        """The stretch of that frame.

        The numbers must rise from call to call. After `begin(n)`, the next must be `n`.
        """
        pending, self.pending = self.pending, None
        return self._analyse(number) if pending is None else pending.result()

    def begin(self, number: int) -> None:
        """Start on that frame's stretch in another thread. `stretch_at` raises what that raises."""
        pool = ThreadPoolExecutor(1, initializer=select_device, initargs=(self.clip.source.device,))
        self.pending = pool.submit(self._analyse, number)
        pool.shutdown(wait=False)  # if the thread stayed, its OpenMP workers would slow all others

    def close(self) -> None:
        if self.pending is not None:
            self.pending.exception()  # waits, since that thread is using the decoders
        self.scanning.close()
        self.sampling.close()

    def _analyse(self, number: int) -> AnalysedStretch:
        stretch = self._scanned(number)
        start = stretch.frames.start
        earlier, self.last = self.last, None
        if stretch.starts_shot or number >= start + FADE:
            earlier = None
        elif earlier is None or earlier.stretch.frames.stop != start:
            earlier = self._judged(self._scanned(start - 1))
        analysed = self._judged(stretch)
        self.last = None if stretch.ends_shot else analysed
        return analysed._replace(earlier=earlier)

    def _scanned(self, number: int) -> Stretch:
        with using_cores(_SCAN_CORES):
            return self.finder.stretch_at(number)

    def _judged(self, stretch: Stretch) -> AnalysedStretch:
        read = functools.partial(_read, self.clip, self.sampling)
        estimate, frames = self.estimator.verdict(stretch, read)
        # They stay in memory until the next stretch, and only their noise is still to be measured.
        verdict = Verdict(estimate, middle(frames).clone())
        return AnalysedStretch(stretch, verdict, self.finder.is_end(stretch.frames.stop))


def _read(clip: ClipAnalysis, cursor: Cursor, number: int, grey: bool) -> Picture | None:
    frame = cursor.read(number, grey)
    if frame is None:
        return None
    return Picture(clip.picture_of(frame), clip.source.time_of(frame, number))
