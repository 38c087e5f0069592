"""The registration to a named atlas that results keep, and a population's whole named tracts."""

import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from brains import apart, bent, name_of, two_sided, write_atlas
from support import SHARED, arrays, needs_shared, read_lines, write_tck

import fcscale
from fcscale.atlases.building import AtlasPlan, build_atlas
from fcscale.atlases.reference import Reference, for_names
from fcscale.cohorts.folder import finished_members
from fcscale.compute.engine import Engine
from fcscale.places.location import Location
from fcscale.spaces.stored import alignment_of, subject_transform, to_hcp1065, to_named
from fcscale.store.draft import Output
from fcscale.store.reading import Contents

SUBJECTS = [two_sided(1500, seed) for seed in (1, 2)]
KINDS = len(np.unique(SUBJECTS[0][1]))


def with_tracts(cohort, folder, names, **options):
    plan, cohort = AtlasPlan.checked(names=for_names(names, None), **options), Location.of(cohort)
    atlas, tracts = (Output(folder / name, False) for name in ("atlas.zarr", "tracts.zarr"))
    build_atlas(Engine(1, 1 << 32), cohort, finished_members(cohort), atlas, plan, None, tracts)
    return atlas.result(), tracts.result()


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    folder = tmp_path_factory.mktemp("named")
    for number, (lines, _) in enumerate(SUBJECTS):
        write_tck(folder / "files" / f"s{number}.tck", bent(lines, number) + 9 * (number + 2))
    fcscale.cohort(folder / "files", folder / "cohort", chunk_size=500)
    lines, truth = two_sided(1200, 9)
    names = write_atlas(folder / "names", lines, truth)
    write_tck(names / "absent.tck", np.linspace([0, 0, 70], [0, 5, 110], 21)[None])
    atlas, tracts = with_tracts(folder / "cohort", folder, names, warp=True, bundles=KINDS)
    return SimpleNamespace(folder=folder, names=names, atlas=atlas, tracts=tracts)


def test_every_tract_is_there_and_each_streamline_has_the_name_that_segment_gives(named):
    store, names = Contents(named.tracts), named.tracts.attrs["names"]
    assert sorted(names) == sorted(file.stem for file in named.names.iterdir())
    assert named.tracts.sizes[names.index("absent")] == 0
    for subject, (_, truth) in zip(store.attrs["subjects"], SUBJECTS, strict=True):
        labels = store.array("labels", subject["folder"]).read()
        assert np.mean(np.array([*names, ""])[labels] == [name_of(k) for k in truth]) > 0.9
        there = subject_transform(store, subject).then(to_named(store))
        moved = there(store.subject_store(subject).rows.streamlines.read())
        assert (
            np.mean(fcscale.segment(moved, named.names, threshold="auto").labels == labels) > 0.99
        )


def test_the_atlas_is_the_same_without_the_tracts(named):
    alone = fcscale.atlas(named.folder / "cohort", warp=True, bundles=KINDS, names=named.names)
    np.testing.assert_equal(arrays(alone), arrays(named.atlas))
    for key in ("names", "name_shares", "alignment", "chain", "recipe"):
        assert alone.attrs[key] == named.atlas.attrs[key]
    assert named.tracts.attrs["recipe"] == alone.attrs["recipe"]


def test_the_two_sides_of_a_tract_run_as_mirror_images_however_the_atlas_runs(named, tmp_path):
    centroids = to_named(Contents(named.tracts))(named.tracts.centroids)
    by_name = dict(zip(named.tracts.attrs["names"], centroids, strict=True))
    for name in (name for name in by_name if name.endswith("_L")):
        assert apart(by_name[name] * [-1, 1, 1], by_name[f"{name[:-1]}R"]) < 4
    for file in named.names.iterdir():
        write_tck(tmp_path / "names" / file.name, [line[::-1] for line in read_lines(file)])
    other = with_tracts(named.folder / "cohort", tmp_path, tmp_path / "names", align=True)[1]
    assert np.nanmax(abs(to_named(Contents(other))(other.centroids) - centroids)) < 8


def test_the_tracts_of_a_studys_atlas_are_its_anatomical_names(named, tmp_path):
    tracts = with_tracts(named.folder / "cohort", tmp_path, named.atlas, align=True, bundles=9)[1]
    assert sorted(tracts.attrs["names"]) == sorted(set(named.atlas.attrs["names"]) - {""})
    store, first = Contents(tracts), Contents(named.tracts)
    before = dict(zip(first.attrs["names"], to_named(first)(first.centroids()), strict=True))
    for name, centroid in zip(
        store.attrs["names"], to_named(store)(store.centroids()), strict=True
    ):
        assert min(apart(centroid, before[name]), apart(centroid[::-1], before[name])) < 6


def test_tracts_are_measured_and_exported_like_any_atlas(named, tmp_path):
    fcscale.measure(named.tracts, tmp_path / "tables")
    assert pd.read_csv(tmp_path / "tables" / "bundles.csv")["name"].nunique() == KINDS + 1
    fcscale.export(
        named.tracts,
        streamlines=tmp_path / "one.tck",
        subject="s0",
        select=name_of(SUBJECTS[0][1][0]),
    )
    assert len(read_lines(tmp_path / "one.tck")) > 10


def test_a_segmentation_by_a_named_atlas_keeps_the_way_to_its_names(named):
    atlas, points = Contents(named.atlas), SUBJECTS[0][0]
    assert alignment_of(atlas).fields and to_hcp1065(atlas) is None
    result = fcscale.segment(points, named.atlas)
    np.testing.assert_array_equal(to_named(Contents(result))(points), alignment_of(atlas)(points))
    plain = fcscale.segment(points, named.names)
    full = plain.sizes > 0
    assert apart(Contents(plain).array("atlas_centroids").read()[full], plain.centroids[full]) < 2
    assert not to_named(Contents(plain)) and to_hcp1065(Contents(plain)) is None


@needs_shared
def test_hcp1065_is_known_by_its_content(tmp_path):
    published = SHARED / "data/atlas/ICBM152_adult.tt.gz"
    for ending in ("", ".txt"):
        shutil.copy(f"{published}{ending}", tmp_path / f"renamed.tt.gz{ending}")
    result = fcscale.segment(SUBJECTS[0][0], tmp_path / "renamed.tt.gz")
    assert to_hcp1065(Contents(result)) is not None
    assert Reference.open(published, None, None, "lps").template is None
