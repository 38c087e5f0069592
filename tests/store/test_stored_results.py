"""What a released version stored must open, whole, in every later one. Never rewrite `fixtures/`."""

import csv
import hashlib
import json
import shutil

import numpy as np
import pytest
from support import ROOT, arrays, assert_same_lines, read_lines, reported, run

import fcscale


@pytest.fixture(params=sorted(path.name for path in (ROOT / "tests" / "fixtures").iterdir()))
def old(request, tmp_path):
    return shutil.copytree(ROOT / "tests" / "fixtures" / request.param, tmp_path / "old")


def digest(array):
    return hashlib.sha256(np.ascontiguousarray(array).tobytes()).hexdigest()[:16]


def test_every_array_is_as_it_was_stored(old):
    stores = json.loads((old / "digests.json").read_text())
    assert len(stores) == 7
    for name, digests in stores.items():
        store = fcscale.open_store(old / name)
        assert {key: digest(array) for key, array in arrays(store).items()} == digests
        for key in {"streamlines", "labels", "centroids", "sizes"} & set(digests):
            assert digest(getattr(store, key)[:]) == digests[key]
        assert name in run("info", store.path).stdout


def test_every_command_takes_them(old, tmp_path):
    store, atlas = fcscale.open_store(old / "clusters.zarr"), fcscale.open_store(old / "atlas.zarr")
    assert fcscale.evaluate(store)["clusters"] == len(store.sizes)
    assert fcscale.compare(store, old / "segmentation.zarr")["same_streamlines"]
    assert len(fcscale.cluster(old / "streamlines.zarr").labels) == len(store.labels)
    assert fcscale.segment(store, atlas).attrs["kept"] > 0.5
    assert [row["status"] for row in fcscale.info(old / "cohort")["subjects"]] == ["done"] * 3 + [
        "failed"
    ]
    assert len(fcscale.atlas(old / "cohort").sizes) > 0
    for name in ("clusters.zarr", "segmentation.zarr", "atlas.zarr"):
        sizes = fcscale.open_store(old / name).sizes
        assert sorted(reported(old / name, tmp_path)[0]) == np.flatnonzero(sizes).tolist()
    assert reported(old / "cohort", tmp_path)[0]

    fcscale.export(
        store, streamlines=tmp_path / "s.tck", table=tmp_path / "s.csv", source=old / "brain.trx"
    )
    assert_same_lines(read_lines(tmp_path / "s.tck"), read_lines(old / "brain.trx"))
    fcscale.export(atlas, table=tmp_path / "a.csv")
    for name in ("s.csv", "a.csv"):
        with open(tmp_path / name) as now, open(old / name) as then:
            for new, kept in zip(csv.DictReader(now), csv.DictReader(then), strict=True):
                assert kept.items() <= new.items()
