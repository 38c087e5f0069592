"""The method, written plainly from its definition, for the fast code to be held against."""

from collections import defaultdict
from itertools import combinations

import numpy as np

MARKED = [0, 3, 10, 17, 20]


def resample(line, count=21):
    line = np.asarray(line, float)
    arc = np.r_[0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1))]
    return np.stack(
        [np.interp(np.linspace(0, arc[-1], count), arc, axis) for axis in line.T], axis=1
    )


def one_way(a, b):
    return np.sqrt(((a - b) ** 2).sum(axis=-1).max(axis=-1))


def dme(a, b):
    return np.minimum(one_way(a, b), one_way(a[..., ::-1, :], b))


def turned(line, like):
    return line[::-1] if one_way(line[::-1], like) < one_way(line, like) else line


def nearest(line, centroids, radius):
    distances = dme(line, np.reshape(centroids, (-1, 21, 3)))
    return int(distances.argmin()) if len(distances) and distances.min() < radius else -1


def nearest_codeword(points, codewords):
    return ((points[:, None] - codewords) ** 2).sum(axis=2).argmin(axis=1)


def lloyd(cells, weights, codewords, rounds):
    for _ in range(rounds):
        labels = nearest_codeword(cells, codewords)
        for word in np.unique(labels):
            codewords[word] = np.average(cells[labels == word], 0, weights[labels == word])
    return codewords


class Group(dict):
    """From a row to its streamline, all turned the same way."""

    @property
    def centroid(self):
        return np.mean(list(self.values()), axis=0, dtype=float)

    def take_in(self, other, like):
        flip = one_way(other.centroid[::-1], like) < one_way(other.centroid, like)
        self.update({row: line[::-1] if flip else line for row, line in other.items()})


def groups(lines, codebooks, blind):
    """Step 2, by key: the central label, the two ends, the two intermediate points."""
    labels = np.stack(
        [nearest_codeword(lines[:, p], book) for p, book in zip(MARKED, codebooks, strict=True)], 1
    )
    found = defaultdict(Group)
    for row, (a, b, c, d, e) in enumerate(labels.tolist()):
        direct, reverse = (c, a, e, b, d), (c, e, a, d, b)
        assert not blind or direct != reverse, "these tests have no tight U"
        flip = blind and reverse < direct
        found[reverse if flip else direct][row] = lines[row, ::-1] if flip else lines[row]
    return dict(sorted(found.items()))


def reassign(grouped, threshold):
    """Step 3: the candidates, large ones first, and the noise."""
    large = {key: Group(group) for key, group in grouped.items() if len(group) >= 6}
    keys, centroids = list(large), np.array([group.centroid for group in large.values()])
    staying, noise = {}, {}
    for key, group in grouped.items():
        if len(group) < 6:
            to = nearest(group.centroid, centroids, threshold)
            if to >= 0:
                large[keys[to]].take_in(group, centroids[to])
            else:
                (staying if len(group) >= 3 else noise)[key] = group
    return large | staying, noise


def maximal_cliques(vertices, joined):
    cliques, level = [], [(vertex,) for vertex in vertices]
    while level:
        grown = {
            c: [v for v in vertices if all(frozenset((u, v)) in joined for u in c)] for c in level
        }
        cliques += [clique for clique, more in grown.items() if not more]
        level = [(*clique, v) for clique, more in grown.items() for v in more if v > clique[-1]]
    return cliques


def merge(candidates, threshold):
    """Step 4."""
    parts, merged = list(candidates.values()), {}
    centroids = [group.centroid for group in parts]
    for central in {key[0] for key in candidates}:
        own = [i for i, key in enumerate(candidates) if key[0] == central]
        joined = {
            frozenset(p)
            for p in combinations(own, 2)
            if dme(centroids[p[0]], centroids[p[1]]) < threshold
        }
        cliques = sorted(
            maximal_cliques(own, joined), key=lambda c: (-len(c), -sum(len(parts[v]) for v in c), c)
        )
        for clique in cliques:
            free = [vertex for vertex in clique if vertex in own]
            for vertex in free:
                own.remove(vertex)
                merged.setdefault(free[0], Group()).take_in(parts[vertex], centroids[free[0]])
    return [merged[leader] for leader in sorted(merged)]


def proposals(noise, clusters, reach):
    pools = defaultdict(Group)
    for key, group in noise.items():
        pools[key[:3]].update(group)
    centroids = [cluster.centroid for cluster in clusters]
    return [
        pool
        for pool in pools.values()
        if len(pool) >= 3 and nearest(pool.centroid, centroids, reach) < 0
    ]


def pair_up(centroids, sizes, threshold, passes=3):
    """The centroids after mutually cheapest neighbours have merged, pass by pass."""
    live = {
        i: (centroid, size) for i, (centroid, size) in enumerate(zip(centroids, sizes, strict=True))
    }
    edges = {
        (i, j) for i, j in combinations(live, 2) if dme(centroids[i], centroids[j]) < threshold
    }
    for _ in range(passes):
        offers = defaultdict(list)
        for i, j in edges:
            (a, m), (b, n) = live[i], live[j]
            if dme(a, b) < threshold:
                offers[i].append((dme(a, b) ** 2 * m * n / (m + n), j))
                offers[j].append((dme(a, b) ** 2 * m * n / (m + n), i))
        best = {i: min(offered)[1] for i, offered in offers.items()}
        into = {j: i for i, j in best.items() if i < j and best[j] == i}
        for j, i in into.items():
            (a, m), (b, n) = live[i], live.pop(j)
            live[i] = (a * m + turned(b, a) * n) / (m + n), m + n
        edges = {
            (into.get(i, i), into.get(j, j)) for i, j in edges if into.get(i, i) != into.get(j, j)
        }
    return np.array([centroid for centroid, _ in live.values()])


def refine(lines, clusters, threshold, rounds):
    centroids, sizes = [cluster.centroid for cluster in clusters], list(map(len, clusters))
    for number in range(1, rounds + 1):
        centroids, core = pair_up(centroids, sizes, threshold), 1 < number < rounds
        weights = 1.5 - 0.5 * np.linspace(-1, 1, 21)[:, None] ** 2 if core else 1
        clusters, weighted = [Group() for _ in centroids], centroids * weights
        for row, line in enumerate(lines):
            to = nearest(line * weights, weighted, threshold * (1.1 if core else 2))
            if to >= 0:
                clusters[to][row] = turned(line * weights, weighted[to]) / weights
        kept = [
            (c.centroid, len(c)) if len(c) >= 3 else (old, int(core))
            for c, old in zip(clusters, centroids, strict=True)
        ]
        centroids, sizes = zip(*(pair for pair in kept if pair[1]), strict=True)
    return [cluster for cluster in clusters if len(cluster) >= 3]


def partition(labels):
    return {
        frozenset(np.flatnonzero(labels == label).tolist())
        for label in np.unique(labels[labels >= 0])
    }
