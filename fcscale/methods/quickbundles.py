"""QuickBundles and QuickBundlesX. Both take streamlines in the file's order, so in one task."""

from functools import partial
from typing import Any

import numpy as np

from fcscale.kernels.clustering.quickbundles import QuickBundlesTree
from fcscale.kernels.clustering.tallies import Clusters
from fcscale.kernels.streamlines.geometry import POINTS
from fcscale.kernels.streamlines.resample import resampled
from fcscale.methods.job import Job, clusters_as_matched
from fcscale.methods.parameters import Parameters
from fcscale.store.arrays import Array
from fcscale.store.layout import Rows

COARSE_LEVELS_MM = (40.0, 30.0, 20.0, 10.0)
_BATCH = 2048  # room is kept for this many new clusters on each level


def _bundle(rows: Rows, matches: Array, parameters: Parameters) -> int:
    tree = parameters.method == "quickbundlesx"
    levels = [level for level in COARSE_LEVELS_MM if tree and level > parameters.threshold]
    bundler = QuickBundlesTree(parameters.points, [*levels, parameters.threshold], inclusive=tree)
    for index in rows.chunks:
        lines, usable = rows.chunk(index)
        batches = []
        for begin in range(0, len(lines), _BATCH):
            some = lines[begin : begin + _BATCH]
            if parameters.points != POINTS:
                some = resampled(some, parameters.points)
            batches.append(bundler.add(some, usable[begin : begin + _BATCH]))
        matches.write_chunk(index, np.concatenate(batches))
    return bundler.clusters


def run(job: Job) -> tuple[Clusters, dict[str, Any]]:
    task = job.engine.task("bundling", partial(_bundle, job.rows, job.matches, job.parameters))
    [count] = job.draft.stage("bundling", lambda: [np.array(job.engine.run("bundling", [task])[0])])
    return job.cluster_stage("centroids", lambda: clusters_as_matched(job, int(count))), {}
