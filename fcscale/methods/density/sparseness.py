"""Step 1: rank the streamlines by sparseness, the mean distance to their nearest few."""

from functools import partial

import numpy as np

from fcscale.kernels.backend import Backend
from fcscale.kernels.search.neighbours import Nearest
from fcscale.kernels.search.tree import squared_limit
from fcscale.methods.density.tiles import Tile, Tiling
from fcscale.methods.job import Job

NEIGHBOURS = 12

# A rank is the sparseness, in steps of 2⁻²⁰ of the radius, above the top of a hash of the
# coordinates. The hash breaks ties, as between two streamlines that have only each other.
_STEPS = 1 << 20
_HASH_BITS = 42
ISOLATED = _STEPS << _HASH_BITS  # from this rank on, nothing is within the radius
SAMPLE_STRIDE = 256


def ranks_of(shares_of_radius: np.ndarray, hashes: np.ndarray) -> np.ndarray:
    steps = (shares_of_radius * _STEPS).astype(np.int64)
    return steps << _HASH_BITS | hashes >> (63 - _HASH_BITS)


def _nearest_first(boxes: np.ndarray, number: int) -> np.ndarray:
    """The other tiles, in an order that makes each streamline's search shrink early."""
    centres = boxes.mean(axis=1)
    order = np.argsort(np.linalg.norm(centres - centres[number], axis=1))
    return order[order != number]


def _rank_tile(
    backend: Backend, radius_mm: float, number: int, tiled: tuple[list[Tile], np.ndarray]
) -> np.ndarray:
    """Write a tile's ranks, and return an even sample of them."""
    tiles, boxes = tiled
    tile, limit = tiles[number], squared_limit(radius_mm)
    tree = tile.tree()
    nearest = Nearest(tree, tile.size, NEIGHBOURS, limit)
    backend.update_neighbours(nearest, tree)
    gaps = np.maximum(boxes[:, 0] - boxes[number, 1], boxes[number, 0] - boxes[:, 1]).max(axis=1)
    for other in _nearest_first(boxes, number):
        if gaps[other] < 2 * radius_mm and nearest.reaches(boxes[other]):
            backend.update_neighbours(nearest, tiles[other].tree())
    ranks = ranks_of(nearest.mean_distances() / float(np.sqrt(limit)), tile.column("hashes"))
    tile.write_column("ranks", ranks)
    return ranks[::SAMPLE_STRIDE].copy()


def rank_all(job: Job, tiling: Tiling, radius_mm: float) -> np.ndarray:
    """Give each tile its column `ranks`. Return a sorted sample of those that are not alone."""
    tiled = job.engine.shared((tiling.tiles(job), tiling.boxes))
    task = partial(_rank_tile, job.engine.backend, radius_mm)
    samples = job.engine.map("sparseness", task, range(len(tiling.sizes)), tiled, gpu=True)
    sample = np.sort(np.concatenate([np.empty(0, np.int64), *samples]))
    return sample[sample < ISOLATED]
