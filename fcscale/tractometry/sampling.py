"""A fair sample of a subject's streamlines, in their native space, on which images are checked."""

from typing import NamedTuple

import numpy as np

from fcscale.kernels.streamlines.geometry import POINTS, canonical
from fcscale.kernels.streamlines.hashing import content_hashes
from fcscale.kernels.streamlines.resample import resampled_runs
from fcscale.results.originals import Originals, Run
from fcscale.results.subject import LabelledSubject

_SAMPLED = 1500


class Sample(NamedTuple):
    lines: np.ndarray  # (n, 21, 3)
    parts: np.ndarray  # the number of each one's source

    def in_common_space(self, subject: LabelledSubject) -> np.ndarray:
        lines, moves = self.lines.copy(), subject.native_to_common()
        for part in np.unique(self.parts).tolist():
            lines[self.parts == part] = moves[part](lines[self.parts == part])
        return lines


class Sampler:
    """Takes all of a subject's runs, in order."""

    def __init__(self, originals: Originals, most: int = _SAMPLED) -> None:
        self._stride = len(originals.labels) // most + 1
        self._found = [Sample(np.empty((0, POINTS, 3), np.float32), np.empty(0, np.int64))]

    def add(self, run: Run) -> None:
        batch = run.data.batch
        batch = batch.take((run.rows % self._stride == 0) & (batch.counts > 1))
        lines = resampled_runs(*batch, POINTS)
        self._found.append(Sample(lines, np.full(len(lines), run.part)))

    def sample(self) -> Sample:
        return Sample(*map(np.concatenate, zip(*self._found, strict=True)))


def sample_of(originals: Originals, most: int = _SAMPLED) -> Sample:
    sampler = Sampler(originals, most)
    for run in originals.read(native=True):
        sampler.add(run)
    return sampler.sample()


def sample_of_subjects(subjects: list[LabelledSubject], most: int) -> np.ndarray:
    """Streamlines in the common space, as (n, 21, 3), of which any first few are a fair sample."""
    each = most // len(subjects)
    lines = np.concatenate(
        [sample_of(Originals.open(s), each).in_common_space(s) for s in subjects]
    )
    return canonical(lines[np.argsort(content_hashes(lines, 0))])
