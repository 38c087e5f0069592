"""Streamlines sorted into parts of the brain, and the centroids that a part takes."""

import subprocess
import sys
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same_store, bundles

import fcscale
from fcscale.compute import allocator, engine
from fcscale.kernels import precompile
from fcscale.kernels.search import tree
from fcscale.kernels.streamlines.ordering import pick_lines
from fcscale.methods import regions
from fcscale.methods.spatial import KdPartition, SharedCentroids, box_around, midpoints_of


@given(st.integers(0, 2**31), st.sampled_from([2.0, 6.0, 12.0]))
def test_a_part_takes_every_centroid_that_it_could_match(seed, radius):
    centroids, lines = np.split(bundles(900, 40, seed)[0], [300])
    wanted = tree.nearest(tree.build(centroids), lines, radius)[0] >> 1
    shared, taken = SharedCentroids(centroids, midpoints_of(centroids).T), []
    cells = KdPartition.of(midpoints_of(lines), 8).cell_of(midpoints_of(lines))
    for cell in range(8):
        near = shared.near(box_around(midpoints_of(lines[cells == cell]))[None], radius)
        assert set(wanted[cells == cell]) <= {-1, *near}
        taken.append(len(near))
    assert np.ptp(np.bincount(cells)) <= 2 and np.mean(taken) < len(centroids) / 2


@pytest.mark.parametrize("form", [{}, {"published": True}, {"refine": 3}], ids=str)
def test_a_crowded_region_on_disk_is_read_in_batches(monkeypatch, form):
    lines = bundles(600)[0]
    lines = np.concatenate([lines, np.repeat(lines[:1], 900, axis=0), lines[:3] * np.nan])
    lines = np.random.default_rng(0).permutation(lines)
    wanted = fcscale.cluster(lines, **form)
    batches, counts = regions.Region.batches, []

    def counted(region, *wanted):
        counts.append(len(found := list(batches(region, *wanted))))
        return iter(found)

    monkeypatch.setattr(regions.Region, "batches", counted)
    monkeypatch.setattr(engine, "_LARGEST_PARTITION", 32 << 10)
    assert_same_store(fcscale.cluster(lines, chunk_size=100, workers=2, **form), wanted)
    assert max(counts) > 1


def test_the_kernels_compiled_ahead_are_those_that_a_run_needs(brain):
    code = f"""
import gc, numba, fcscale
from fcscale.kernels import precompile
def compiled():
    kernels = [k for k in gc.get_objects() if isinstance(k, numba.core.registry.CPUDispatcher)]
    return {{(k.py_func, kinds) for k in kernels for kinds in k.signatures if "fcscale" in k.__module__}}
fcscale.cluster({str(brain.file)!r})
before = compiled()
precompile.compile_last_first()
precompile.load_for_client()
assert len(before) > 20 and compiled() == before, compiled() - before
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)


def test_importing_the_command_leaves_dask_and_networkx_to_the_ingest():
    code = "import sys; from fcscale import cluster; assert not {'dask', 'networkx'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)


def test_a_second_process_starts_only_to_compile_and_ends_with_the_run(monkeypatch):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1]
    )
    with precompile.compiling_ahead():
        assert not started
        numba.njit(lambda: 1)()
        numba.njit(lambda: 2)()
    assert len(started) == 1 and started[0].returncode is not None


@given(st.integers(0, 2**31), st.integers(1, 50))
def test_picking_rows_out_of_chunks_is_indexing(seed, chunk):
    lines = bundles(120, 5, seed)[0]
    rows = np.flatnonzero(np.random.default_rng(seed).random(120) < seed % 4 / 3)
    picked = np.empty((len(rows), 21, 3), np.float32)
    for first in range(0, 120, chunk):
        pick_lines(lines[first : first + chunk], first, rows, picked)
    np.testing.assert_array_equal(picked, lines[rows])


def test_a_worker_keeps_freed_memory_only_for_the_job(monkeypatch):
    trims = []
    monkeypatch.setattr(allocator, "_set", lambda trim, *_: trims.append(trim))
    client = SimpleNamespace(status="running", run=lambda call, kept, **_: call(kept))
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    with allocator.kept_by_workers(client, 350_000_000 + (640 << 20)):
        assert trims == [20 << 20]
    assert trims == [20 << 20, 65536]
