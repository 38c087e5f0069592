"""The four steps, then refinement. Each is a stage that an interrupted run need not repeat."""

from functools import partial
from typing import Any

from fcscale.kernels.clustering.keys import CENTRAL_SHIFT
from fcscale.kernels.clustering.tallies import Clusters, merged
from fcscale.methods.ffclust.groups import Groups, large_groups
from fcscale.methods.ffclust.merging import merge_by_label
from fcscale.methods.ffclust.points import label_points
from fcscale.methods.ffclust.reassignment import REASSIGNED, Candidates, by_tag, reassign
from fcscale.methods.ffclust.refinement import MERGED_CANDIDATES, refine, with_proposals
from fcscale.methods.job import Job
from fcscale.methods.regions import Regions, write_matches

_CENTRAL = 2  # among the five codebooks


def run(job: Job) -> tuple[Clusters, dict[str, Any]]:
    """Cluster by FFClust. Return the clusters, and the findings for the store to record."""
    stage, keys = job.draft.stage, job.column("keys", "int64")
    codebooks = stage("points", lambda: label_points(job, keys))
    grouped = stage("groups", lambda: large_groups(job, keys, codebooks[_CENTRAL]))
    groups, regions = Groups(*grouped[:2]), Regions.of(job, grouped[2:])
    candidates = Candidates(*stage("reassignment", partial(reassign, job, regions, groups)))
    del grouped, groups  # the tallies are the largest thing held
    clusters = job.cluster_stage("merging", lambda: _merge(job, regions, candidates))
    for number in range(1, job.parameters.refine + 1):
        next_round = partial(refine, job, regions, clusters, number)
        clusters = job.cluster_stage(f"refinement {number}", next_round)
    return clusters, {"k": [len(codebook) for codebook in codebooks]}


def _merge(job: Job, regions: Regions, candidates: Candidates) -> Clusters:
    clusters = Clusters(candidates.centroids, candidates.sizes)
    central = candidates.keys >> CENTRAL_SHIFT
    merged_into = merge_by_label(job, clusters, central, job.parameters.merge_threshold)
    clusters = merged(clusters, merged_into)
    if job.parameters.refine:
        job.kept[MERGED_CANDIDATES] = by_tag(candidates, merged_into)
        return with_proposals(
            job, clusters, Clusters(candidates.proposed_centroids, candidates.proposed_sizes)
        )
    write_matches(job, regions, REASSIGNED, by_tag(candidates, merged_into))
    return clusters
