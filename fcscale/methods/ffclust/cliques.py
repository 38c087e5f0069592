"""Cover a graph of close centroids with cliques, the largest first."""

from itertools import islice, pairwise

import numpy as np

from fcscale.kernels.graph import components, greedy_cliques
from fcscale.kernels.tallies import run_bounds

# The number of maximal cliques can grow exponentially. A connected component with more cliques or
# edges than this is covered greedily instead. Neither limit depends on the clock or on batching.
MOST_CLIQUES = 1000
MOST_EDGES = 5000


def _by_maximal_cliques(edges: list[list[int]], sizes: np.ndarray, leaders: np.ndarray) -> bool:
    import networkx

    graph = networkx.Graph()
    graph.add_edges_from(edges)
    cliques = [sorted(clique) for clique in islice(networkx.find_cliques(graph), MOST_CLIQUES + 1)]
    if len(cliques) > MOST_CLIQUES:
        return False
    size = dict(zip(graph, sizes[list(graph)].tolist(), strict=True))
    cliques.sort(key=lambda clique: (-len(clique), -sum(map(size.__getitem__, clique)), clique))
    for clique in cliques:
        free = [vertex for vertex in clique if size.pop(vertex, None)]
        for vertex in free[1:]:
            leaders[vertex] = free[0]
    return True


def cover(sizes: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """For each vertex, the one that leads its clique. `sizes` break ties between cliques."""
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
