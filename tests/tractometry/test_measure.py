"""`measure`, against its definitions and against tcksample, DIPY and AFQ-Insight."""

import json
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import nibabel
import numpy as np
import pandas as pd
import pytest
import slow_measures as slow
from support import ROOT, bundles, lacking, need, ragged, refused, run, write_tck

import fcscale
from fcscale import InputError
from fcscale.results.names import bundle_ids

FILES = ("bundles.csv", "nodes.csv", "subjects.csv")
AFQ_INSIGHT = ROOT / ".venv-afq"  # see afq-requirements.txt
GRID = np.array([[-4.8, 0, 3.6, 30], [0, 6, 0, -147], [3.6, 0, 4.8, -205], [0, 0, 0, 1]])
VOXELS = np.stack(np.indices((50, 50, 50)), axis=-1)
ROUGH = np.random.default_rng(0).uniform(0.1, 0.9, VOXELS.shape[:3]).astype(np.float32)
SLOPE = np.array([0.002, 0.001, -0.003])
TURN = np.array([[0, -1.1, 0, 20], [1.1, 0, 0, -35], [0, 0, 1.1, 8], [0, 0, 0, 1]])


def moved(points, affine):
    return nibabel.affines.apply_affine(affine, points)


PLACES = moved(VOXELS, GRID)
RAMP = 1 + PLACES @ SLOPE


def write_image(path, values, affine=GRID):
    nibabel.Nifti1Image(np.asarray(values, np.float32), affine).to_filename(path)
    return path


def sampler(values, affine=GRID):
    def value_at(points):
        return slow.trilinear(values, affine, points)[0]

    value_at.followed = lambda lines: [slow.subdivided(line, affine) for line in lines]
    return value_at


def tables(folder):
    texts = dict.fromkeys(("subject", "name", "subjectID", "tractID"), str)
    return [pd.read_csv(folder / name, converters=texts) for name in FILES]


def contents(folder):
    return [(folder / name).read_bytes() for name in FILES]


def measured(source, folder, **options):
    result = fcscale.measure(source, folder, force=True, **options)
    rows, node_rows, table = tables(folder)
    return SimpleNamespace(rows=rows, node_rows=node_rows, table=table, **result)


def profiles(found, name="FA"):
    return found.node_rows[name].to_numpy().reshape(-1, found.nodes)


def members(lines, labels):
    return [[lines[at] for at in np.flatnonzero(labels == one)] for one in range(labels.max() + 1)]


@pytest.fixture(scope="module")
def one(tmp_path_factory):
    """A subject of uneven streamlines, and an image in which no two voxels are alike."""
    folder, lines = tmp_path_factory.mktemp("one"), ragged(200)
    file = write_tck(folder / "one.tck", lines)
    store = fcscale.cluster(file, folder / "one.zarr", method="quickbundles", threshold=15)
    image = write_image(folder / "fa.nii", ROUGH)
    return SimpleNamespace(
        lines=lines, file=file, store=store, image=image, members=members(lines, store.labels)
    )


def test_the_command_writes_the_three_tables(tmp_path, one):
    text = run("measure", one.store.path, "-o", tmp_path, "--map", f"FA={one.image}").stdout
    rows, nodes, subjects = tables(tmp_path)
    count = len(one.members)
    assert f"{count} bundles" in text and subjects.to_dict("list") == {"subjectID": ["one"]}
    assert list(rows) == [
        "subject",
        "bundle",
        "name",
        "count",
        "mean_length_mm",
        "volume_mm3",
        "FA",
    ]
    assert list(nodes) == ["subjectID", "tractID", "nodeID", "FA"]
    assert nodes.tractID.tolist() == [str(bundle) for bundle in range(count) for _ in range(100)]
    assert nodes.nodeID.tolist() == list(range(100)) * count
    assert rows["count"].tolist() == list(map(len, one.members))
    lengths = [np.mean([slow.arcs(line)[-1] for line in own]) for own in one.members]
    np.testing.assert_allclose(rows.mean_length_mm, lengths, 1e-5)
    np.testing.assert_allclose(rows.volume_mm3, [len(slow.cubes(own)) for own in one.members], 0, 2)
    assert "--force" in refused("measure", one.store.path, "-o", tmp_path)


def test_means_are_those_of_tcksample(tmp_path, one):
    """Of streamlines whose steps are just under a voxel."""
    lines = [slow.evenly(line, line, int(slow.arcs(line)[-1] / 5.9) + 2) for line in one.lines]
    store = fcscale.cluster(file := write_tck(tmp_path / "a.tck", lines), method="quickbundles")
    words = need("tcksample"), file, one.image, tmp_path / "means.txt", "-stat_tck", "mean"
    subprocess.run([*words, "-quiet"], check=True)
    wanted = list(map(np.mean, members(np.loadtxt(words[3]).ravel(), store.labels)))
    found = measured(store, tmp_path, map={"FA": one.image})
    np.testing.assert_allclose(found.rows.FA, wanted, 0, 1e-5)


@pytest.mark.parametrize("step", [1, 20])
def test_a_mean_follows_the_path_between_far_vertices(tmp_path, step):
    """A slab of 4 mm lies between two vertices of the coarser lines."""
    lines = [np.linspace([0, y, 2], [60, y, 2], 60 // step + 1) for y in (2, 2.1, 2.2)]
    values = np.zeros((61, 5, 5))
    values[28:32] = 1
    store = fcscale.cluster(write_tck(tmp_path / "a.tck", lines), method="quickbundles")
    maps = {"FA": write_image(tmp_path / "a.nii", values, np.eye(4))}
    assert measured(store, tmp_path, map=maps).rows.FA[0] == pytest.approx(4 / 60)
    assert profiles(measured(store, tmp_path, map=maps, profile="nearest", nodes=13))[0, 6] > 0.7


def test_profiles_are_those_of_dipy(tmp_path, one):
    from dipy.stats.analysis import afq_profile
    from dipy.tracking.streamline import Streamlines

    wanted = [
        afq_profile(ROUGH, Streamlines(own), GRID, orient_by=centroid)
        for own, centroid in zip(one.members, one.store.centroids, strict=True)
    ]
    found = measured(one.store, tmp_path, map={"FA": one.image})
    np.testing.assert_allclose(profiles(found), wanted, 0, 1e-4)


def assert_as_defined(found, groups, cores, value_at, weights=None, name="FA"):
    weights = weights or [np.ones(len(own)) for own in groups]
    profile = slow.nearest_profile if found.profile == "nearest" else slow.resampled_profile
    if found.weighting == "density":
        profile = partial(slow.density_profile, rule=found.profile)
    parts = list(zip(map(getattr(value_at, "followed", list), groups), weights, cores, strict=True))
    means = [slow.mean(own, heavy, value_at) for own, heavy, _ in parts]
    np.testing.assert_allclose(found.rows[name], means, 1e-4)
    wanted = [profile(own, heavy, value_at, core, found.nodes) for own, heavy, core in parts]
    np.testing.assert_allclose(profiles(found, name), wanted, 1e-3)


@pytest.mark.parametrize("weighting", ["equal", "density"])
@pytest.mark.parametrize("profile", ["resample", "nearest"])
def test_streamlines_count_by_their_weights(tmp_path, one, profile, weighting):
    weights = np.random.default_rng(0).choice([0, 0.01, 1, 30], len(one.lines))
    weights[one.store.labels == 1] = 0
    np.savetxt(file := tmp_path / "weights.txt", weights)
    store = fcscale.cluster(one.file, method="quickbundles", threshold=15, weights=file)
    options = {"profile": profile, "weighting": weighting, "nodes": 9}
    found = measured(store, tmp_path, map={"FA": one.image}, **options)
    heavy = members(weights, store.labels)
    assert_as_defined(found, one.members, store.centroids, sampler(ROUGH), heavy)
    assert found.rows.FA.isna()[1] and found.rows["count"][1] == len(one.members[1])


@pytest.mark.parametrize("profile", ["resample", "nearest"])
def test_points_that_are_nan_or_outside_are_left_out_and_counted(tmp_path, one, profile):
    values = np.where(ROUGH > 0.88, np.nan, ROUGH)[:, :29]
    image = write_image(tmp_path / "cut.nii", values)
    found = measured(one.store, tmp_path, map={"FA": image}, profile=profile, nodes=9)
    assert_as_defined(found, one.members, one.store.centroids, sampler(values))
    points = np.concatenate([slow.subdivided(line, GRID) for own in one.members for line in own])
    sampled, outside = slow.trilinear(values, GRID, points)
    nan, [subject] = np.isnan(sampled).sum() - outside.sum(), found.subjects
    counts = {
        "points": len(points),
        "outside": outside.sum(),
        "nan": nan,
        "zero": 0,
        "background": 0,
        "extreme": 0,
    }
    assert subject["maps"] == {"FA": counts} and nan and outside.any()
    assert f"{outside.sum():,} of" in subject["warnings"][0] and "NaN" in subject["warnings"][1]


def test_values_of_any_size_keep_their_digits(tmp_path, one):
    wild = ROUGH.copy()
    wild[0, 0, 0] = 1e30
    volumes = {"MD": ROUGH * 1e-9, "T1": ROUGH * -1e6, "wild": wild}
    maps = {name: write_image(tmp_path / f"{name}.nii", own) for name, own in volumes.items()}
    found = measured(one.store, tmp_path, map=maps, nodes=5)
    for name, values in volumes.items():
        assert_as_defined(found, one.members, one.store.centroids, sampler(values), name=name)


def write_field(path):
    """As ANTs writes one."""
    vectors = 3 * np.sin(PLACES[..., None, ::-1] / 40)
    image = nibabel.Nifti1Image(vectors.astype(np.float32), GRID)
    image.header.set_intent("vector")
    image.to_filename(path)
    return path


@pytest.mark.parametrize("with_field", [False, True])
def test_maps_are_sampled_in_the_subjects_own_space(tmp_path, one, with_field):
    np.savetxt(matrix := tmp_path / "turn.txt", TURN)
    chain = [matrix, write_field(tmp_path / "1Warp.nii")] if with_field else [matrix]
    store = fcscale.cluster(one.file, method="quickbundles", threshold=15, transform=chain)
    for file in chain:
        file.unlink()
    found, groups = (
        measured(store, tmp_path, map={"FA": one.image}),
        members(one.lines, store.labels),
    )
    firsts = [np.flatnonzero(store.labels == label)[0] for label in range(len(groups))]
    stored = np.asarray(store.streamlines)
    cores = [
        one.lines[row][:: -1 if slow.runs_against(stored[row], centroid) else 1]
        for row, centroid in zip(firsts, store.centroids, strict=True)
    ]
    assert_as_defined(found, groups, cores, sampler(ROUGH))
    lengths = [np.mean([slow.arcs(line)[-1] for line in own]) for own in groups]
    np.testing.assert_allclose(found.rows.mean_length_mm, lengths, 1e-5)


@pytest.mark.parametrize("profile", ["resample", "nearest"])
def test_a_per_point_array_is_a_map(tmp_path, one, profile):
    arrays = {"ramp": [(50 + line @ SLOPE)[:, None] for line in one.lines], "rgb": one.lines}
    tractogram = nibabel.streamlines.Tractogram(one.lines, None, arrays, np.eye(4))
    nibabel.streamlines.save(tractogram, file := tmp_path / "a.trk")
    store = fcscale.cluster(file, method="quickbundles", threshold=15)
    found = measured(store, tmp_path, map=["FA=ramp", "ramp"], profile=profile, nodes=9)
    groups = members(one.lines, store.labels)
    assert_as_defined(found, groups, store.centroids, lambda points: 50 + points @ SLOPE)
    np.testing.assert_array_equal(profiles(found), profiles(found, "ramp"))
    assert np.ptp(profiles(found), axis=1)[0] > 0.02
    for name, cause in {
        "rgb": "3 values for each point",
        "fa": "array of the source: .*ramp",
    }.items():
        with pytest.raises(InputError, match=cause):
            measured(store, tmp_path, map=name)


@pytest.mark.parametrize("weighting", ["equal", "density"])
def test_parts_and_workers_do_not_change_a_byte(tmp_path, brain, one, weighting):
    store, options = tmp_path / "a.zarr", {"map": {"FA": one.image}, "weighting": weighting}
    parts = [write_tck(tmp_path / f"{n}.tck", brain.lines[n * 2000 :][:2000]) for n in range(3)]
    fcscale.cluster(parts, store)
    for workers in (1, 4):
        fcscale.measure(store, tmp_path / str(workers), workers=workers, **options)
    fcscale.cluster(brain.file, store, force=True)
    fcscale.measure(store, tmp_path / "whole", **options)
    assert contents(tmp_path / "1") == contents(tmp_path / "4") == contents(tmp_path / "whole")


def test_a_source_that_has_changed_or_gone_is_refused(tmp_path, one):
    file = write_tck(tmp_path / "a.tck", one.lines)
    store = fcscale.cluster(file, method="quickbundles")
    before = measured(store, tmp_path).rows
    os.utime(file, (1, 1))
    assert measured(store, tmp_path).rows.equals(before)
    write_tck(file, [line + 1 for line in one.lines])
    with pytest.raises(InputError, match="a.tck: has changed"):
        measured(store, tmp_path)
    file.unlink()
    with pytest.raises(InputError, match="a.tck: .* has moved"):
        measured(store, tmp_path)
    assert tables(tmp_path)[0].equals(before)


def test_streamlines_from_memory_are_measured_with_a_warning(tmp_path, one):
    lines = bundles(60, 3)[0]
    store = fcscale.cluster(lines, method="quickbundles")
    found = measured(store, tmp_path, map={"FA": one.image}, nodes=5)
    stored = members(np.asarray(store.streamlines), store.labels)
    assert_as_defined(found, stored, store.centroids, sampler(ROUGH))
    assert "21 stored points" in found.subjects[0]["warnings"][0]


def test_a_store_with_no_clusters_gives_tables_with_no_rows(tmp_path, one):
    found = measured(
        fcscale.cluster(write_tck(tmp_path / "a.tck", [])), tmp_path, map={"FA": one.image}
    )
    assert found.rows.empty and found.node_rows.empty and not found.failed


def ball(centre, radius):
    return np.linalg.norm(PLACES - centre, axis=-1) < radius


def test_an_image_that_does_not_overlay_is_refused(tmp_path, one):
    far = GRID + np.outer([1, 0, 0, 0], [0, 0, 0, 500])
    for values, affine in [
        (ROUGH, far),
        (ROUGH * np.nan, GRID),
        (ROUGH * ball([70, 0, 0], 70), GRID),
    ]:
        image = write_image(tmp_path / "other.nii", values, affine)
        message = refused("measure", one.store.path, "-o", tmp_path / "out", "--map", f"FA={image}")
        assert "other.nii: does not overlay" in message
    assert list((tmp_path / "out").iterdir()) == []


def test_zeros_within_a_brain_are_not_its_background(tmp_path):
    """As in a map of free water."""
    store = fcscale.cluster(bundles(60, 3)[0] / 3, method="quickbundles")
    image = write_image(tmp_path / "a.nii", ROUGH * (ball(0, 75) & ~ball(0, 45)))
    [subject] = measured(store, tmp_path, map={"FA": image}).subjects
    seen = subject["maps"]["FA"]
    assert seen["zero"] > seen["points"] / 2 and seen["background"] == 0
    assert "where it is zero" in subject["warnings"][-1]


@pytest.mark.parametrize(
    ("values", "warned"),
    [(ball(0, 40), False), (ball(0, 40) * ROUGH, True), (ball(0, 0), True)],
    ids=["mask", "small brain", "blank"],
)
def test_zero_is_a_value_in_what_is_not_a_whole_brain(tmp_path, one, values, warned):
    found = measured(one.store, tmp_path, map={"FA": write_image(tmp_path / "a.nii", values)})
    value_at = sampler(values)
    wanted = [slow.mean(value_at.followed(own), np.ones(len(own)), value_at) for own in one.members]
    np.testing.assert_allclose(found.rows.FA, wanted, 0, 1e-5)
    assert any("where it is zero" in text for text in found.subjects[0]["warnings"]) == warned


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--nodes", 1], "from 2 to 10,000"),
        (["--nodes", 10_001], "from 2 to 10,000"),
        (["--profile", "median"], "resample, nearest"),
        (["--direction", "up"], "centroid, anatomical"),
        (["--weighting", "gauss"], "equal, density"),
        (["--format", "xlsx"], "csv, parquet"),
        (["--valid", "0:3"], "NAME=LOW:HIGH"),
        (["--valid", "MK=3:0"], "LOW < HIGH"),
        (["--valid", "MK=0,5:3"], "NAME=LOW:HIGH"),
        (["--valid", "MK=0:3", "--map", "FA=a.nii"], "no map of that name. The maps are FA"),
        (["--valid", "MK=0:3", "--valid", "MK=1:2"], "given twice"),
        (["--map", "fa.nii"], "NAME=IMAGE"),
        (["--map", "FA="], "NAME=IMAGE"),
        (["--map", "FA=absent.nii"], "absent.nii: no such file"),
        (["--map", "FA=."], "is a folder"),
        (["--map", "count=fa.nii"], "another column"),
        (["--map", "FA=a.nii", "--map", "FA=b.nii"], "given twice"),
        ([f"--map=m{number}=a.nii" for number in range(201)], "from 0 to 200"),
    ],
)
def test_bad_options_are_refused(tmp_path, one, options, cause):
    assert cause in refused("measure", one.store.path, "-o", tmp_path, *options)


def test_too_many_nodes_in_all_are_refused(tmp_path, one, monkeypatch):
    monkeypatch.setattr(fcscale.limits, "PROFILE_NODES", 500)
    assert "limit is 500 nodes" in refused("measure", one.store.path, "-o", tmp_path)


def test_tracts_are_told_apart_however_they_are_named():
    assert bundle_ids(["AF", "", "CST", "CST"]) == ["AF", "1", "CST_2", "CST_3"]
    assert bundle_ids(["01", "", "NA", "a", "a", "a_3"]) == [
        "01_0",
        "1",
        "NA_2",
        "a_3_3",
        "a_4",
        "a_3_5",
    ]


SUBJECTS, AGES, KINDS = ["007", "b, jr", "c"], [31, 45, 52], 12


@pytest.fixture(scope="module")
def group(tmp_path_factory):
    """Three subjects, each placed in its own way, with a map that is the same along their bundles.

    The last lacks the bundle `0`. The named atlas has a bundle for each two of theirs.
    """
    folder, rows = tmp_path_factory.mktemp("group"), []
    for number, name in enumerate(SUBJECTS):
        lines, truth = bundles(600, KINDS, number, width=1.0)
        placing = np.eye(4) if number != 1 else np.diag([-1.0, -1, 1, 1])
        placing[:3, 3] = 4 * number
        lines = lines[truth > 0] if number == 2 else lines
        write_tck(folder / f"{number}.tck", moved(lines, placing))
        np.savetxt(folder / f"{number}.txt", np.diag(np.diag(placing)))
        write_image(folder / f"{name}.nii", RAMP, placing @ GRID)
        rows.append([name, f"{number}.tck", f"{number}.txt", f"{name}.nii", AGES[number]])
    header = ["subject", "path", "transform", "map_FA", "age"]
    pd.DataFrame(rows, columns=header).to_csv(folder / "table.csv", index=False)
    lines, truth = bundles(240, KINDS, 9, width=1.0)
    write_tck(folder / "named" / "lone.tck", lines[truth == 0])
    for pair in range(1, 5):
        write_tck(folder / "named" / f"tract{pair}.tck", lines[truth // 2 == pair])
    cohort, atlas, segmented = (folder / name for name in ("cohort", "atlas.zarr", "segmented"))
    fcscale.cohort(folder / "table.csv", cohort)
    fcscale.atlas(cohort, atlas, warp=True, bundles=KINDS, names=folder / "named")
    fcscale.segment(cohort, atlas, segmented, warp=True)
    return SimpleNamespace(folder=folder, cohort=cohort, atlas=atlas, segmented=segmented)


@pytest.mark.parametrize("profile", ["resample", "nearest"])
@pytest.mark.parametrize("kind", ["atlas", "segmented"])
def test_node_0_is_the_same_end_in_every_subject(tmp_path, group, kind, profile):
    found = measured(getattr(group, kind), tmp_path, profile=profile, nodes=10)
    assert found.table.to_dict("list") == {"subjectID": SUBJECTS, "age": AGES}
    first, *others = profiles(found).reshape(len(SUBJECTS), -1, 10)
    for other in others:
        both = ~np.isnan(first + other).any(axis=1)
        assert both.sum() >= KINDS - 2
        np.testing.assert_allclose(other[both], first[both], 0, 0.02)
        assert np.median(np.abs(other - first[:, ::-1]).max(axis=1)[both]) > 0.05


def test_an_empty_bundle_has_empty_cells(tmp_path, group):
    fcscale.segment(group.cohort, group.folder / "named", tmp_path / "named", align=True)
    found = measured(tmp_path / "named", tmp_path, nodes=3)
    rows, nodes, _ = (text.decode().splitlines() for text in contents(tmp_path))
    assert "c,0,lone,0,,," in rows and {f"c,lone,{node}," for node in range(3)} < set(nodes)
    assert found.rows.FA.isna().sum() == 1 and found.node_rows.FA.isna().sum() == 3


def test_one_bad_image_fails_only_its_subject_and_empties_only_its_column(tmp_path, group):
    for name in SUBJECTS:
        shutil.copy(group.folder / f"{name}.nii", tmp_path)
    write_image(tmp_path / "007.nii", RAMP, np.diag([0.1, 0.1, 0.1, 1]))
    words = "measure", group.atlas, "-o", tmp_path, "--map", f"MD={tmp_path}/{{subject}}.nii"
    result = json.loads(run(*words, "--json", status=1).stdout)
    assert [row["status"] for row in result["subjects"]] == ["failed", "done", "done"]
    assert "007.nii: does not overlay" in result["subjects"][0]["error"]
    rows = tables(tmp_path)[0]
    bad, others = rows[rows.subject == "007"], rows[rows.subject != "007"]
    assert bad.MD.isna().all() and bad.FA.notna().all() and (bad["count"] > 0).all()
    assert others.MD.equals(others.FA) and others.MD.notna().sum() >= 2 * KINDS - 2
    assert [row["flags"] for row in result["subjects"]] == [["map_overlay"], [], []]


@pytest.mark.parametrize("name", ["{subject}.nii", "{subject}.n*"])
def test_a_subject_that_lacks_one_of_several_maps_keeps_the_others(tmp_path, group, name):
    words = "measure", group.atlas, "-o", tmp_path, "--force", "--map", f"MD={tmp_path}/{name}"
    assert "No subject has the map MD" in run(*words, status=1).stderr
    for subject in SUBJECTS[1:]:
        shutil.copy(group.folder / f"{subject}.nii", tmp_path)
    assert "007: " in (warning := run(*words).stderr) and "cells of MD are left empty" in warning
    rows = tables(tmp_path)[0].set_index("subject")
    assert rows.MD["007"].isna().all() and rows.FA["007"].notna().all()
    assert rows.MD["b, jr"].notna().all()


def test_extreme_values_are_warned_of_and_valid_leaves_them_out(tmp_path, one):
    values, point = np.ones_like(ROUGH), one.members[0][0][0]
    values[tuple(np.rint(moved(point, np.linalg.inv(GRID))).astype(int))] = -300
    maps = {"MK": write_image(tmp_path / "mk.nii", values)}
    [subject] = (found := measured(one.store, tmp_path, map=maps)).subjects
    assert found.rows.MK[0] < 0.95 and subject["flags"] == ["map_extremes"]
    assert "such as -300" in subject["warnings"][0] and "--valid MK=" in subject["warnings"][0]
    for valid in ("MK=0:3", ["MK = 1:"], {"MK": (0, 1)}):
        found = measured(one.store, tmp_path, map=maps, valid=valid)
        np.testing.assert_allclose([found.rows.MK.mean(), *profiles(found, "MK")[0]], 1, 1e-6)
        assert found.subjects[0]["flags"] == []
    with pytest.raises(InputError, match="no value within --valid"):
        measured(one.store, tmp_path, map=maps, valid="MK=100:200")


def test_parquet_has_the_rows_of_csv_and_takes_its_place(tmp_path, group):
    as_csv = measured(group.atlas, tmp_path, nodes=4)
    assert "--force" in refused("measure", group.atlas, "-o", tmp_path, "--format", "parquet")
    result = fcscale.measure(group.atlas, tmp_path, nodes=4, format="parquet", force=True)
    assert not (tmp_path / "nodes.csv").exists()
    for file, wanted in zip(result["files"], (as_csv.rows, as_csv.node_rows), strict=False):
        found = pd.read_parquet(file).astype(dict(wanted.dtypes))
        pd.testing.assert_frame_equal(found.replace("", np.nan), wanted, rtol=1e-6)
    fcscale.report(group.atlas, tmp_path / "a.html", measures=tmp_path)
    assert "Mean FA" in (tmp_path / "a.html").read_text()


def test_a_large_csv_is_advised_against(tmp_path, group, monkeypatch):
    monkeypatch.setattr("fcscale.tractometry.writing._LARGE_CSV_BYTES", 10_000)
    assert "--format parquet" in run("measure", group.atlas, "-o", tmp_path).stderr


@pytest.mark.parametrize("direction", ["centroid", "anatomical"])
@pytest.mark.parametrize("kind", ["atlas", "segmented"])
def test_a_node_lies_where_its_position_says(tmp_path, group, kind, direction):
    """The map is a ramp in the named atlas's space, so a node's value tells where it is."""
    found = measured(getattr(group, kind), tmp_path, direction=direction, nodes=7)
    places = pd.read_csv(tmp_path / "node_positions.csv", dtype={"tractID": str})
    nodes = found.node_rows[found.node_rows.subjectID == "007"].merge(places, validate="1:1")
    assert len(nodes) == len(places) == 7 * KINDS
    np.testing.assert_allclose(nodes.FA, 1 + nodes[["x", "y", "z"]] @ SLOPE, 0, 0.015)


def test_one_image_for_all_subjects_is_warned_of(tmp_path, group, one):
    result = run("measure", group.atlas, "-o", tmp_path, "--map", f"MD={one.image}")
    assert "{subject}" in result.stderr


def test_subjects_must_have_the_same_bundles(tmp_path, group):
    assert "Run `atlas` or `segment`" in refused("measure", group.cohort, "-o", tmp_path)
    mixed = Path(shutil.copytree(group.segmented, tmp_path / "mixed"))
    fcscale.segment(group.folder / "2.tck", group.folder / "named", mixed / "c.zarr", force=True)
    assert "by one atlas" in refused("measure", mixed, "-o", tmp_path)


def test_workers_write_the_tables_of_threads(tmp_path, group, one, workers):
    for source, maps in ((group.atlas, None), (one.store, {"FA": one.image})):
        fcscale.measure(source, tmp_path / "here", map=maps, force=True)
        fcscale.measure(source, tmp_path / "there", map=maps, force=True, scheduler=workers.address)
        assert contents(tmp_path / "here") == contents(tmp_path / "there")


LOADING = """
import json, afqinsight
data = afqinsight.AFQDataset.from_files("nodes.csv", "subjects.csv", target_cols=["age"])
names = [[tract, int(node)] for _, tract, node in data.feature_names]
print(json.dumps([data.subjects, data.y.tolist(), names, data.X.tolist()]))
"""


def test_afq_insight_loads_the_tables_as_they_are(tmp_path, group):
    if not AFQ_INSIGHT.is_dir():
        lacking("AFQ-Insight, which `make test` installs")
    found = measured(group.atlas, tmp_path, nodes=6)
    names = found.rows.name[found.rows.subject == "c"].fillna("").tolist()
    assert "" in names and "lone" in names and names.count("tract1") > 1
    path = {"PYTHONPATH": str(AFQ_INSIGHT)}
    text = subprocess.check_output(
        [sys.executable, "-c", LOADING], cwd=tmp_path, env=os.environ | path
    )
    subjects, ages, features, values = json.loads(text)
    assert subjects == [f"sub-{name}" for name in SUBJECTS] and ages == AGES
    tracts = [
        f"{name}_{at}" if name and names.count(name) > 1 else name or str(at)
        for at, name in enumerate(names)
    ]
    assert sorted(features) == sorted([tract, node] for tract in tracts for node in range(6))
    cells = found.node_rows.set_index(["subjectID", "tractID", "nodeID"]).FA
    np.testing.assert_allclose(values, [[cells[name, *at] for at in features] for name in SUBJECTS])


def test_an_atlas_of_matched_clusters_is_measured_as_it_is_exported(tmp_path, study):
    run("export", study.atlas.path, "--table", tmp_path / "table.csv")
    wanted = pd.read_csv(tmp_path / "table.csv").set_index(["subject", "bundle"]).sort_index()
    found = measured(study.atlas, tmp_path).rows.set_index(["subject", "bundle"])
    assert found["count"].equals(wanted["count"]) and found["count"].sum() > 4000
    np.testing.assert_allclose(found.mean_length_mm, wanted.mean_length_mm, 1e-4)
