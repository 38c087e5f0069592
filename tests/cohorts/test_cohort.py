import csv
import os
import shutil

import numpy as np
import pytest
import slow
from scipy.spatial.transform import Rotation
from sklearn.metrics import adjusted_rand_score
from support import (
    arrays,
    assert_same_lines,
    assert_same_store,
    bundles,
    read_lines,
    refused,
    reported,
    run,
    run_json,
    write_study,
    write_tck,
)

import fcscale


def table(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("workers", [1, 2, 8])
def test_a_subjects_store_is_that_of_cluster_alone(tmp_path, study, workers):
    fcscale.cohort(study.files, tmp_path, workers=workers, threshold=8)
    assert_same_store(
        tmp_path / "sub-03.zarr", fcscale.cluster(study.files / "sub-03.tck", threshold=8)
    )


def test_a_bad_subject_is_recorded_and_a_second_run_does_only_what_is_needed(tmp_path):
    files, out = write_study(tmp_path / "files", 6), tmp_path / "out"
    (files / "sub-02.tck").write_text("nothing")
    assert "not a tractogram" in run("cohort", files, "-o", out, status=1).stderr
    rows = table(out / "cohort.csv")
    assert [row["status"] for row in rows] == [
        "done",
        "failed",
        *["done"] * 4,
    ] and "not a tractogram" in rows[1]["error"]
    assert not any(row["flags"] for row in rows) and "1 failed" in run("info", out).stdout
    assert "not done: sub-02" in run("atlas", out, "-o", tmp_path / "a.zarr").stderr

    before = {path.name: (path / "zarr.json").stat().st_mtime_ns for path in out.glob("*.zarr")}
    write_tck(files / "sub-02.tck", bundles(1500, 30, 2)[0])
    write_tck(files / "sub-03.tck", bundles(200, 30, 3)[0])
    shutil.rmtree(out / "sub-04.zarr")
    assert run_json("cohort", files, "-o", out)["unchanged"] == 3
    same = [
        name
        for name, time in before.items()
        if (out / name / "zarr.json").stat().st_mtime_ns == time
    ]
    assert sorted(same) == ["sub-01.zarr", "sub-05.zarr", "sub-06.zarr"]
    assert [
        row["subject"] for row in table(out / "cohort.csv") if "low streamlines" in row["flags"]
    ] == ["sub-03"]
    assert run_json("cohort", files, "-o", out, "--threshold", 9)["unchanged"] == 0


def test_names_stay_names_and_weights_and_transforms_reach_the_atlas(tmp_path):
    lines, names = bundles(900, 10)[0], ["../x", "=1+1", "007", "zarr.json", "a/%2F"]
    write_tck(tmp_path / "a.tck", lines)
    write_tck(tmp_path / "far.tck", lines + np.float32([64, 0, 0]))
    np.savetxt(tmp_path / "w.txt", np.full(900, 0.5))
    (tmp_path / "back.txt").write_text("1 0 0 -64\n0 1 0 0\n0 0 1 0\n0 0 0 1")
    rows = [f"{name},a.tck,," for name in names[1:]] + [f"{names[0]},far.tck,w.txt,back.txt"]
    (tmp_path / "t.csv").write_text("\n".join(["subject,path,weights,transform", *rows]))
    run("cohort", tmp_path / "t.csv", "-o", tmp_path / "lab" / "out")
    assert os.listdir(tmp_path / "lab") == ["out"]
    shown = sorted(name.replace("=", "'=") for name in names)
    assert sorted(row["subject"] for row in table(tmp_path / "lab" / "out" / "cohort.csv")) == shown

    atlas = fcscale.atlas(tmp_path / "lab" / "out", min_subjects=1)
    fcscale.export(atlas, table=tmp_path / "table.csv")
    rows = table(tmp_path / "table.csv")
    assert (
        sorted({row["subject"] for row in rows}) == shown
        and len(rows) == 5 * len(atlas.sizes) >= 50
    )
    assert all(
        row["weight"] == (f"{int(row['count']) / 2:g}" if row["subject"] == "../x" else "")
        for row in rows
    )


def test_a_table_that_is_not_ours_is_not_replaced(tmp_path, study):
    (tmp_path / "cohort.csv").write_text(f"subject,path\na,{study.files}/sub-01.tck\n")
    assert "both input and output" in refused("cohort", tmp_path / "cohort.csv", "-o", tmp_path)
    assert "not a table of fcscale's" in refused("cohort", study.files, "-o", tmp_path, "--force")


def test_the_atlas_holds_the_shared_bundles_and_its_figures_add_up(tmp_path):
    truths = []
    for number in range(4):
        lines, truth = bundles(2000, 30, number)
        has = (truth < 20) | (truth % 4 == number)  # bundles 20 to 29 are in one subject each
        truths.append(truth[has])
        write_tck(tmp_path / "files" / f"s{number}.tck", lines[has])
    fcscale.cohort(tmp_path / "files", tmp_path / "out")
    atlas = fcscale.atlas(tmp_path / "out", tmp_path / "atlas.zarr", threshold=8, chunk_size=17)
    found = arrays(atlas)
    labels, truth = (
        np.concatenate([found[f"subjects/s{i}/labels"] for i in range(4)]),
        np.concatenate(truths),
    )
    assert found["subject_counts"].tolist() == [4] * 20 and np.mean(labels[truth < 20] >= 0) > 0.9
    assert (labels[truth >= 20] == -1).all() and adjusted_rand_score(
        truth[labels >= 0], labels[labels >= 0]
    ) > 0.99
    assert (
        np.bincount(labels[labels >= 0]).tolist()
        == atlas.sizes.tolist()
        == sorted(atlas.sizes, reverse=True)
    )
    assert len(fcscale.atlas(tmp_path / "out", threshold=8, min_subjects=0.25).sizes) >= 30
    assert "20 bundles from 4 subjects" in run("info", atlas.path).stdout

    run(
        "export",
        atlas.path,
        "--table",
        tmp_path / "t.csv",
        "--subject",
        "s1",
        "--labels",
        tmp_path / "l.npy",
    )
    own = np.array(read_lines(tmp_path / "files" / "s1.tck"))[np.load(tmp_path / "l.npy") == 3]
    [row] = [row for row in table(tmp_path / "t.csv") if row["bundle"] == "3"]
    assert int(row["count"]) == len(own) and slow.dme(own, atlas.centroids[3]).mean() < 6
    assert float(row["mean_length_mm"]) == pytest.approx(
        np.linalg.norm(np.diff(own, axis=1), axis=2).sum(axis=1).mean(), abs=0.01
    )
    assert "--subject" in refused("export", atlas.path, "--labels", tmp_path / "none.npy")


@pytest.mark.parametrize("subjects", [3, 40])
def test_a_cohort_with_few_centroids_loses_no_bundle(tmp_path, subjects):
    for number in range(subjects):
        write_tck(tmp_path / "files" / f"s{number}.tck", bundles(90, 4, number + 1, width=3)[0])
    fcscale.cohort(tmp_path / "files", tmp_path / "out")
    assert len(fcscale.atlas(tmp_path / "out").sizes) == 4


def test_the_order_and_the_names_of_subjects_change_nothing(tmp_path, study):
    for old, new in zip("1234", "cadb", strict=True):
        shutil.copytree(study.cohort / f"sub-0{old}.zarr", tmp_path / f"{new}.zarr")
    first, second = arrays(study.atlas), arrays(fcscale.atlas(tmp_path, align=True, workers=1))
    for old, new in [
        ("centroids", "centroids"),
        *((f"subjects/sub-01/{n}", f"subjects/c/{n}") for n in ("labels", "transform")),
    ]:
        np.testing.assert_array_equal(first[old], second[new])


def test_alignment_undoes_moves_and_without_it_there_is_a_warning(tmp_path):
    rng, moves = np.random.default_rng(0), []
    for number in range(3):
        move, axis, shift = np.eye(4), *rng.normal(size=(2, 3))
        move[:3, :3] = Rotation.from_rotvec(
            15 * axis / np.linalg.norm(axis), degrees=True
        ).as_matrix() * rng.uniform(0.92, 1.08, 3)
        move[:3, 3] = 30 * shift / np.linalg.norm(shift)
        moves.append(move)
        write_tck(
            tmp_path / "files" / f"s{number}.tck",
            bundles(4000, 150, number)[0] @ move[:3, :3].T + move[:3, 3],
        )
    fcscale.cohort(tmp_path / "files", tmp_path / "out")
    assert "mm off" in run("atlas", tmp_path / "out", "-o", tmp_path / "plain.zarr").stderr
    atlas = fcscale.atlas(tmp_path / "out", tmp_path / "atlas.zarr", align=True)
    matrices = [arrays(atlas)[f"subjects/s{i}/transform"] for i in range(3)]
    points = np.c_[bundles(100, 100)[0].reshape(-1, 3), np.ones(2100)]
    assert (
        np.ptp(
            [points @ (matrix @ move).T for matrix, move in zip(matrices, moves, strict=True)],
            axis=0,
        ).max()
        < 2
    )
    assert atlas.attrs["kept"] > 0.8 and not atlas.attrs["warnings"]

    moved = shutil.move(tmp_path, f"{tmp_path}-moved")  # an atlas finds stores that moved with it
    source = f"{moved}/files/s1.tck"
    fcscale.export(
        f"{moved}/atlas.zarr", subject="s1", streamlines=f"{moved}/s1.tck", source=source
    )
    assert_same_lines(
        read_lines(f"{moved}/s1.tck"),
        np.array(read_lines(source)) @ matrices[1][:3, :3].T + matrices[1][:3, 3],
        1e-3,
    )


@pytest.mark.parametrize("counts", [[500], [0, 500], [0, 0], [2, 500, 500]])
def test_small_and_empty_cohorts_make_an_atlas_and_a_report(tmp_path, counts):
    for number, count in enumerate(counts):
        write_tck(tmp_path / "files" / f"s{number}.tck", bundles(count, 12, number)[0])
    fcscale.cohort(tmp_path / "files", tmp_path / "out")
    atlas = fcscale.atlas(tmp_path / "out", align=True)
    assert (len(atlas.sizes) >= 10) == any(counts)
    assert (len(reported(tmp_path / "out", tmp_path)[0]) >= 10) == any(counts)
