"""Sparseness, leaders and refinement. Each is a stage that an interrupted run need not repeat."""

from functools import partial
from typing import Any

import numpy as np

from fcscale.kernels.clustering.tallies import Clusters
from fcscale.methods.density.leaders import find_leaders
from fcscale.methods.density.sparseness import rank_all
from fcscale.methods.density.tiles import Tiling, build_tiles
from fcscale.methods.ffclust.refinement import refine
from fcscale.methods.job import Job
from fcscale.methods.regions import Regions, by_middle

# In thresholds. With it, a threshold gives clusters about as wide as FFClust's.
RADIUS = 1.1


def run(job: Job) -> tuple[Clusters, dict[str, Any]]:
    """Cluster by density. Return the clusters, and the findings for the store to record."""
    stage, radius_mm = job.draft.stage, RADIUS * job.parameters.threshold
    tiling = Tiling(*stage("tiles", partial(build_tiles, job)))
    [sample] = stage("sparseness", lambda: [rank_all(job, tiling, radius_mm)])
    [leaders] = stage("leaders", lambda: [find_leaders(job, tiling.tiles(job), sample, radius_mm)])
    regions = Regions.of(job, stage("regions", partial(by_middle, job)))
    clusters = Clusters(leaders, np.ones(len(leaders), np.int64))
    # A wide bundle has several leaders. Refinement's merging joins them again.
    for number in range(1, job.parameters.refine + 1):
        next_round = partial(refine, job, regions, clusters, number)
        clusters = job.cluster_stage(f"refinement {number}", next_round)
    return clusters, {"leaders": len(leaders), "radius_mm": round(radius_mm, 6)}
