"""Graphs given as (p, 2) arrays of edges: components, and a greedy cover by cliques."""

import numpy as np

from fcscale.kernels.compiler.jit import kernel


@kernel
def components(vertices: int, edges: np.ndarray) -> np.ndarray:
    """Label each vertex by the first vertex of its connected component."""
    parent = np.empty(vertices, np.int32)
    for vertex in range(vertices):
        parent[vertex] = vertex
    for edge in range(len(edges)):
        a, b = edges[edge, 0], edges[edge, 1]
        while parent[a] != a:
            parent[a] = parent[parent[a]]
            a = parent[a]
        while parent[b] != b:
            parent[b] = parent[parent[b]]
            b = parent[b]
        parent[max(a, b)] = min(a, b)
    for vertex in range(vertices):
        parent[vertex] = parent[parent[vertex]]
    return parent


@kernel
def _grow_cliques(order: np.ndarray, bounds: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    clique = np.full(len(order), -1, np.int64)
    links = np.zeros(len(order), np.int64)  # to how many members of the growing clique
    for seed in order:
        if clique[seed] >= 0:
            continue
        clique[seed] = seed
        around = neighbours[bounds[seed] : bounds[seed + 1]]
        for vertex in around:
            links[vertex] = 1
        size = 1
        for vertex in around:
            if clique[vertex] < 0 and links[vertex] == size:
                clique[vertex] = seed
                size += 1
                for other in neighbours[bounds[vertex] : bounds[vertex + 1]]:
                    links[other] += 1
    return clique


def greedy_cliques(vertices: int, edges: np.ndarray) -> np.ndarray:
    """Cover a graph with cliques, grown from the vertices of most edges. Return each one's seed."""
    a, b = edges.astype(np.int64).T
    arcs = np.sort(np.r_[a << 32 | b, b << 32 | a])
    bounds = np.searchsorted(arcs, np.arange(vertices + 1) << 32)
    order = np.argsort(-np.diff(bounds), kind="stable")
    return _grow_cliques(order, bounds, arcs.astype(np.int32))
