"""The bundles' cores as TCK, with the statistic at each node as MRtrix's track scalar files."""

import re
import zlib

import numpy as np

from fcscale.formats.tractograms.base import Batch
from fcscale.formats.tractograms.tck import TckWriter
from fcscale.places.location import Location
from fcscale.statistics.analysis import Analysis
from fcscale.statistics.settings import ALPHA

TRACKS = "node_tests.tck"
STATISTIC = "node_tests_t.tsf"
SIGNIFICANT = "node_tests_significant_t.tsf"
_SCALARS = re.compile(r"node_tests_(significant_)?t(_[0-9]+_\w*)?\.tsf")
_DATA_OFFSET = 128


def _write_scalars(file: Location, values: np.ndarray, counts: np.ndarray, stamp: str) -> None:
    """Write a track scalar file. As in TCK, a NaN ends each streamline."""
    header = (
        f"mrtrix track scalars\ntimestamp: {stamp}\ndatatype: Float32LE\ncount: {len(counts)}\n"
        f"file: . {_DATA_OFFSET}\nEND\n"
    )
    data = np.insert(values, np.cumsum(counts), np.nan).astype("<f4")
    file.write(header.encode().ljust(_DATA_OFFSET, b"\0"), data.tobytes())


def file_tags(analysis: Analysis) -> list[str]:
    """The end of the files' names for each map and contrast. It is empty if there is only one."""
    words = (re.sub(r"[^A-Za-z0-9]+", "_", " ".join(one.key))[:80] for one in analysis.comparisons)
    return [f"_{n}_{text}" for n, text in enumerate(words, 1)] if analysis.comparisons[1:] else [""]


def is_viewer_file(name: str) -> bool:
    return name == TRACKS or bool(_SCALARS.fullmatch(name))


def write_viewer_files(folder: Location, analysis: Analysis) -> list[str]:
    """Write the files for mrview, if the nodes have positions, and return their names."""
    positions, names = analysis.sample.measures[0].positions, [TRACKS]
    if positions is None or not analysis.has_nodes:
        return []
    known = np.isfinite(positions).all(axis=2)
    points, counts = positions[known].astype(np.float32), known.sum(axis=1)[known.any(axis=1)]
    stamp = str(zlib.crc32(points.tobytes()))  # MRtrix pairs the files by their `timestamp`
    with TckWriter(folder / TRACKS, None, None, keys=[("timestamp", stamp)]) as writer:
        writer.add(Batch.packed(points, counts), np.arange(len(counts)))
    for comparison, tag in zip(analysis.comparisons, file_tags(analysis), strict=True):
        statistic = np.nan_to_num(comparison.tests.statistic[known])
        significant = np.where(comparison.tests.p_corrected[known] < ALPHA, statistic, 0)
        for name, values in ((STATISTIC, statistic), (SIGNIFICANT, significant)):
            names.append(name.replace(".tsf", f"{tag}.tsf"))
            _write_scalars(folder / names[-1], values, counts, stamp)
    return names
