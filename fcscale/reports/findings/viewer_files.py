"""The bundles' cores as TCK, with the statistic at each node as MRtrix's track scalar files."""

import zlib

import numpy as np

from fcscale.formats.tractograms.base import Batch
from fcscale.formats.tractograms.tck import TckWriter
from fcscale.places.location import Location
from fcscale.statistics.analysis import Analysis
from fcscale.statistics.settings import ALPHA

TRACKS, STATISTIC, SIGNIFICANT = FILES = (
    "node_tests.tck",
    "node_tests_t.tsf",
    "node_tests_significant_t.tsf",
)
_DATA_OFFSET = 128


def _write_scalars(file: Location, values: np.ndarray, counts: np.ndarray, stamp: str) -> None:
    """As in TCK, a NaN ends each streamline."""
    header = (
        f"mrtrix track scalars\ntimestamp: {stamp}\ndatatype: Float32LE\ncount: {len(counts)}\n"
        f"file: . {_DATA_OFFSET}\nEND\n"
    )
    data = np.insert(values, np.cumsum(counts), np.nan).astype("<f4")
    file.write(header.encode().ljust(_DATA_OFFSET, b"\0"), data.tobytes())


def write_viewer_files(folder: Location, analysis: Analysis) -> list[str]:
    """Write the files for mrview, if the nodes have positions, and return their names."""
    positions, nodes = analysis.sample.data.positions, analysis.nodes
    if positions is None or nodes is None:
        return []
    known = np.isfinite(positions).all(axis=2)
    points, counts = positions[known].astype(np.float32), known.sum(axis=1)[known.any(axis=1)]
    stamp = str(zlib.crc32(points.tobytes()))  # MRtrix pairs the files by their `timestamp`
    with TckWriter(folder / TRACKS, None, None, keys=[("timestamp", stamp)]) as writer:
        writer.add(Batch.packed(points, counts), np.arange(len(counts)))
    statistic = np.nan_to_num(nodes.statistic[known])
    _write_scalars(folder / STATISTIC, statistic, counts, stamp)
    significant = np.where(nodes.p_corrected[known] < ALPHA, statistic, 0)
    _write_scalars(folder / SIGNIFICANT, significant, counts, stamp)
    return list(FILES)
