"""Cover a graph of close centroids with cliques, the largest first."""

from functools import lru_cache
from itertools import islice, pairwise

import numpy as np

from fcscale.kernels.clustering.graph import components, greedy_cliques
from fcscale.kernels.clustering.tallies import run_bounds

# The number of maximal cliques can grow exponentially. A connected component with more cliques or
# edges than this is covered greedily instead. Neither limit depends on the clock or on batching.
MOST_CLIQUES = 1000
MOST_EDGES = 5000
_FEW_EDGES = 12

Edges = tuple[tuple[int, int], ...]


def _maximal_cliques(edges: Edges) -> list[list[int]] | None:
    """A graph's maximal cliques, each with its vertices sorted; None if there are too many."""
    import networkx

    graph = networkx.Graph()
    graph.add_edges_from(edges)  # given to `Graph`, they would make it import pandas and SciPy
    cliques = list(map(sorted, islice(networkx.find_cliques(graph), MOST_CLIQUES + 1)))
    return cliques if len(cliques) <= MOST_CLIQUES else None


# The same few small shapes come again and again.
_of_small_graph = lru_cache(4096)(_maximal_cliques)


def _by_maximal_cliques(edges: list[list[int]], sizes: np.ndarray, leaders: np.ndarray) -> bool:
    vertices = sorted({vertex for edge in edges for vertex in edge})
    place = {vertex: number for number, vertex in enumerate(vertices)}
    shape = tuple(sorted((place[a], place[b]) for a, b in edges))
    cliques = (_of_small_graph if len(edges) <= _FEW_EDGES else _maximal_cliques)(shape)
    if cliques is None:
        return False
    size = dict(enumerate(sizes[vertices].tolist()))
    for clique in sorted(cliques, key=lambda c: (-len(c), -sum(map(size.__getitem__, c)), c)):
        free = [vertices[number] for number in clique if size.pop(number, None)]
        for vertex in free[1:]:
            leaders[vertex] = free[0]
    return True


def cover(sizes: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Label each vertex by the leader of its clique. `sizes` break ties between cliques."""
    leaders = components(len(sizes), edges).astype(np.int64)
    vertices = np.bincount(leaders, minlength=len(sizes))
    roots = leaders[edges[:, 0]]
    # A component that is itself a clique, as most are, needs no search.
    complete = np.bincount(roots, minlength=len(sizes)) == vertices * (vertices - 1) // 2
    searched = np.flatnonzero(~complete[roots])
    searched = searched[np.argsort(roots[searched], kind="stable")]
    leaders = np.where(complete[leaders], leaders, np.arange(len(sizes)))
    dense = []
    for begin, end in pairwise(run_bounds(roots[searched]).tolist()):
        component = edges[searched[begin:end]]
        if end - begin > MOST_EDGES or not _by_maximal_cliques(component.tolist(), sizes, leaders):
            dense.append(component)
    if dense:
        touched = np.concatenate(dense)
        leaders[touched] = greedy_cliques(len(sizes), touched)[touched]
    return leaders
