"""The pipeline against its definition, step by step, and what its options promise."""

import gc

import networkx
import numpy as np
import pytest
import slow
import zarr
from support import bundles, reported, run_json, write_tck

import fcscale
from fcscale.kernels.clustering.keys import LABEL_BITS
from fcscale.methods.ffclust import cliques, merging
from fcscale.store.draft import Draft


@pytest.fixture
def stages(monkeypatch):
    seen, stage = {}, Draft.stage
    monkeypatch.setattr(
        Draft, "stage", lambda self, name, run: seen.setdefault(name, stage(self, name, run))
    )
    return seen


def test_networkx_finds_the_cliques_of_an_ordinary_job_in_separate_tasks(monkeypatch):
    cliques._of_small_graph.cache_clear()
    find, cover, graphs, batches = networkx.find_cliques, merging.cover, [], []
    monkeypatch.setattr(networkx, "find_cliques", lambda graph: graphs.append(graph) or find(graph))
    monkeypatch.setattr(merging, "cover", lambda *given: batches.append(given) or cover(*given))
    fcscale.cluster(bundles(6000)[0], workers=2)
    assert graphs and len(batches) == 2


def test_a_clustering_that_is_mostly_noise_says_so(brain):
    walks = np.random.default_rng(0).normal(0, 8, (20_000, 21, 3)).cumsum(axis=1)
    assert any(
        "raise --threshold from 6" in text for text in fcscale.cluster(walks).attrs["warnings"]
    )
    assert not brain.store.attrs["warnings"]


def packed(key):
    return sum(label << LABEL_BITS * place for place, label in enumerate(key[::-1]))


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("form", [{"published": True}, {"refine": 0}, {}, {"refine": 3}], ids=str)
def test_each_step_follows_its_definition(stages, form, seed):
    lines = bundles(1500, 30, seed, width=2.5)[0]
    store = fcscale.cluster(lines, k="60,40,20,40,60", chunk_size=400, **form)
    lines, rounds = store.streamlines[:], store.attrs["parameters"]["refine"]

    grouped = slow.groups(lines, stages["points"], blind="published" not in form)
    large = {key: group for key, group in grouped.items() if len(group) >= 6}
    assert stages["groups"][0].tolist() == [packed(key) for key in large]
    assert stages["groups"][1][:, -1].tolist() == [len(group) for group in large.values()]

    candidates, noise = slow.reassign(grouped, 6)
    keys, centroids, sizes = stages["reassignment"][:3]
    assert keys.tolist() == [packed(key) for key in candidates]
    assert sizes.tolist() == [len(group) for group in candidates.values()]
    np.testing.assert_allclose(
        centroids, [group.centroid for group in candidates.values()], atol=1e-3
    )

    clusters = slow.merge(candidates, 6)
    assert (
        noise
        and sizes[: len(large)].sum() > sum(map(len, large.values()))
        and len(clusters) < len(candidates)
    )
    if rounds:
        clusters = slow.refine(lines, clusters + slow.proposals(noise, clusters, 12), 6, rounds)
    assert slow.partition(store.labels) == {frozenset(cluster) for cluster in clusters}
    for cluster in clusters:
        assert slow.dme(store.centroids[store.labels[min(cluster)]], cluster.centroid) < 1e-3


def test_zarr_alone_reads_the_store(brain):
    group = zarr.open_group(brain.store.path, mode="r")
    count = len(group["sizes"][:])
    assert {name: (array.shape, array.dtype.name) for name, array in group.arrays()} == {
        "streamlines": ((6000, 21, 3), "float32"),
        "lengths": ((6000,), "float32"),
        "labels": ((6000,), "int32"),
        "centroids": ((count, 21, 3), "float32"),
        "sizes": ((count,), "int64"),
    }
    assert group.attrs["complete"] is True and group.attrs["format_version"] == 1
    labels, sizes = group["labels"][:], group["sizes"][:]
    assert (
        np.bincount(labels[labels >= 0]).tolist() == sizes.tolist() == sorted(sizes, reverse=True)
    )
    np.testing.assert_allclose(group["streamlines"][77], slow.resample(brain.lines[77]), atol=1e-3)


@pytest.mark.parametrize(
    "form",
    [{}, {"published": True}, {"method": "quickbundlesx"}, {"method": "kmeans", "clusters": 5}],
    ids=str,
)
@pytest.mark.parametrize("count", [0, 1, 2, 300, 3000, "identical"])
def test_no_size_fails(tmp_path, count, form):
    lines = np.repeat(bundles(1)[0], 500, axis=0) if count == "identical" else bundles(count)[0]
    store = fcscale.cluster(write_tck(tmp_path / "in.tck", lines), **form)
    assert len(store.labels) == len(lines) and store.sizes.sum() == (store.labels >= 0).sum()
    assert count != "identical" or store.sizes.tolist() == [500]
    assert fcscale.evaluate(store)["streamlines"] == len(lines)
    assert fcscale.compare(store, store)["matched_agreement"] == 1
    fcscale.export(
        store,
        table=tmp_path / "t.csv",
        centroids=tmp_path / "c.trk",
        streamlines=tmp_path / "s.trx",
    )
    assert sorted(reported(store, tmp_path)[0]) == list(range(len(store.sizes)))


def test_streamlines_of_no_point_or_one_keep_their_rows(tmp_path, brain):
    lines = [[], *brain.lines[:500], [[1, 2, 3]], [], *brain.lines[500:1000]]
    store = fcscale.cluster(write_tck(tmp_path / "in.tck", lines), chunk_size=100)
    assert np.isnan(store.streamlines[0]).all() and np.isnan(store.streamlines[502]).all()
    assert (store.streamlines[501] == [1, 2, 3]).all() and (store.labels[[0, 501, 502]] == -1).all()
    np.testing.assert_array_equal(store.streamlines[503], brain.store.streamlines[500])


def test_a_temporary_store_lasts_as_long_as_its_array(brain):
    lines = fcscale.ingest(brain.file).streamlines
    gc.collect()
    np.testing.assert_array_equal(lines[:], brain.store.streamlines[:])


def test_a_stray_streamline_is_noise(brain):
    labels = fcscale.cluster(np.concatenate([brain.lines, brain.lines[:1] + 90_000])).labels
    assert labels[-1] == -1 and (labels >= 0).mean() > 0.9


def test_refined_clusters_are_at_most_four_thresholds_wide(brain):
    assert 12 < fcscale.evaluate(brain.store)["diameter_max_mm"] <= 24


def test_max_diameter_discards_exactly_the_wider_clusters(brain):
    lines = brain.store.streamlines[:]
    narrow = {
        c
        for c in slow.partition(brain.labels)
        if slow.dme(lines[list(c), None], lines[list(c)]).max() <= 20
    }
    assert 0 < len(narrow) < len(brain.store.sizes)
    assert (
        slow.partition(fcscale.cluster(brain.file, max_diameter=20, chunk_size=700).labels)
        == narrow
    )


def test_min_length_makes_shorter_streamlines_noise(brain):
    long = np.linalg.norm(np.diff(brain.lines, axis=1), axis=2).sum(axis=1) >= 100
    labels = fcscale.cluster(brain.file, min_length=100).labels
    assert 0 < long.mean() < 1 and (labels[~long] == -1).all()
    np.testing.assert_array_equal(labels[long], fcscale.cluster(brain.lines[long]).labels)


def test_k_auto_falls_with_the_space_and_the_threshold():
    whole, one = bundles(20_000, 2000)[0], bundles(300, 1)[0]
    k = [
        fcscale.cluster(lines, threshold=t, refine=0).attrs["findings"]["k"]
        for lines, t in [(whole, 6), (whole, 20), (one, 6)]
    ]
    assert k[0] == [300, 200, 200, 200, 300] and k[2][0] < k[1][0] < 300
    single = fcscale.cluster(one)
    assert single.attrs["kept"] > 0.9 and len(single.sizes) < 15


@pytest.mark.parametrize(
    "option",
    [
        "--init=farthest",
        "--init=random",
        "--retraction=0.5",
        "--seed=3",
        "--merge-threshold=3",
        "--reassign-threshold=3",
    ],
)
def test_options_change_the_published_result(tmp_path, brain, option):
    plain = fcscale.cluster(brain.file, published=True)
    summary = run_json("cluster", brain.file, "-o", tmp_path / "out.zarr", "--published", option)
    assert summary["clusters"] > 0 and not np.array_equal(
        fcscale.open_store(summary["path"]).labels, plain.labels
    )


def test_a_large_threshold_ends(brain):
    assert 1 <= len(fcscale.cluster(brain.file, published=True, threshold=60).sizes) < 400


def test_a_transform_is_applied_and_recorded(tmp_path, brain):
    matrix = np.array([[0, 1, 0, 5], [-1, 0, 0, 0], [0, 0, 1.1, -3], [0, 0, 0, 1]])
    np.savetxt(tmp_path / "m.txt", matrix)
    store = fcscale.cluster(brain.file, transform=tmp_path / "m.txt")
    moved = brain.lines @ matrix[:3, :3].T + matrix[:3, 3]
    np.testing.assert_allclose(store.streamlines[5], slow.resample(moved[5]), atol=1e-3)
    assert store.attrs["sources"][0]["transform"] == matrix.tolist()


@pytest.mark.parametrize("kinds", [2, 3, 10, 40])
def test_small_tight_bundles_that_lie_apart_stay_apart(kinds):
    lines, truth = bundles(12 * kinds, kinds, width=0.3, anatomy=kinds)
    store = fcscale.cluster(lines)
    assert store.attrs["kept"] > 0.97
    assert all(len(set(truth[list(cluster)])) == 1 for cluster in slow.partition(store.labels))


def test_a_sparse_input_is_not_shredded():
    assert fcscale.cluster(bundles(90, 4, 1, width=4)[0]).attrs["kept"] > 0.85
