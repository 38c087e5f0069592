"""`study`, on the subjects that `demo` simulates."""

import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import arrays, bundles, read_lines, refused, run, write_tck

import fcscale
from fcscale.evaluation.simulated_study import BUNDLES, GROUPS, write_study
from fcscale.hemispheres import homologues
from fcscale.places.location import Location

FILES = ("atlas.zarr/zarr.json", "bundles.csv", "nodes.csv", "subjects.csv", "report.html")


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    scans, out = folder / "scans", folder / "out"
    differing = write_study(Location.of(scans), 0)
    options = {"names": scans / "atlas", "bundles": BUNDLES, "threshold": 10}
    options |= {"map": f"FA={scans}/{{subject}}_fa.nii.gz", "nodes": 20}
    options |= {"model": "FA ~ group + age", "permutations": 400}
    result = fcscale.study(scans / "participants.csv", out, **options)
    return SimpleNamespace(scans=scans, out=out, options=options, result=result, tract=differing)


def times(folder):
    return [(folder / name).stat().st_mtime_ns for name in FILES]


def test_the_tables_show_where_the_patients_differ(done):
    assert done.result["redone"] == ["cohort", "atlas", "measure", "report", "stats"]
    assert done.result["failed"] == 0 and done.result["named"] == BUNDLES
    subjects = pd.read_csv(done.out / "subjects.csv")
    assert list(subjects.columns) == ["subjectID", "group", "age"]
    counts = pd.read_csv(done.out / "bundles.csv")["count"]
    assert len(counts) == len(GROUPS) * BUNDLES and counts.min() > 20

    nodes = pd.read_csv(done.out / "nodes.csv").merge(subjects)
    means = nodes.pivot_table("FA", ["tractID", "nodeID"], "group")
    tract, node = (means["control"] - means["patient"]).idxmax()
    assert tract == done.tract and 7 <= node <= 12
    first = done.result["stats"]["findings"][0]
    assert first["tractID"] == done.tract and first["t"] < 0 and done.result["qc"]["flagged"] == []


def test_whole_tracts_have_the_same_tables_and_run_in_the_anatomical_direction(done):
    tracts = done.out / "tracts"
    names = sorted(file.stem for file in (done.scans / "atlas").iterdir())
    counts = pd.read_csv(tracts / "bundles.csv")
    assert counts.name.tolist() == names * len(GROUPS) and counts["count"].median() > 100
    places = pd.read_csv(tracts / "node_positions.csv").set_index(["tractID", "nodeID"])
    spans = places.xs(19, level=1) - places.xs(0, level=1)
    # The simulated tracts whose names make a pair are not each other's mirror images.
    spans = spans.drop([name for pair in homologues(names).items() for name in pair])
    upright = spans[spans.abs().idxmax(axis=1) != "x"]
    assert len(upright) > 2 and (upright.max(axis=1) == upright.abs().max(axis=1)).all()
    found = fcscale.stats(tracts, done.scans / "stats", model="FA ~ group", permutations=400)
    assert found["findings"][0]["tractID"] == done.tract


def test_the_tracts_of_a_study_are_those_that_measure_gives_alone(done, tmp_path):
    for folder in (done.out, done.out / "tracts"):
        fcscale.measure(folder, tmp_path, map=done.options["map"], nodes=20, force=True)
        for name in ("bundles.csv", "nodes.csv", "node_positions.csv"):
            assert (tmp_path / name).read_bytes() == (folder / name).read_bytes()


@pytest.mark.parametrize("part", ["tracts", "anatomical", "centroid"])
def test_an_export_runs_as_the_profile_does(done, tmp_path, part):
    source, words = done.out, ["--direction", part]
    if part == "tracts":
        source, words, tables = done.out / "tracts", [], done.out / "tracts"
    else:
        run("measure", source, "-o", tables := tmp_path / "tables", "--nodes", 20, *words)
    run("export", source, "--subject", "sub-02", "--split", tmp_path / "split", *words)
    places = pd.read_csv(tables / "node_positions.csv").set_index(["tractID", "nodeID"])
    files = sorted((tmp_path / "split").iterdir())
    for file in files:
        own = places.loc[file.stem.split("_", 2)[2]].to_numpy()
        spans = np.array([line[-1] - line[0] for line in read_lines(file)])
        assert np.mean(spans @ (own[-1] - own[0]) > 0) > 0.95
    assert len(files) == BUNDLES


def test_a_pruned_study_measures_exports_and_grows(done, tmp_path):
    files = [shutil.copy(done.scans / f"sub-0{number}.tck", tmp_path) for number in (1, 2, 3)]
    out = tmp_path / "out"
    fcscale.study(files[:2], out, bundles=10)
    whole, store = arrays(out / "subjects" / "sub-01.zarr"), out / "subjects" / "sub-01.zarr"
    assert fcscale.study(files[:2], out, bundles=10, prune=True)["redone"] == []
    assert not (store / "streamlines").exists()
    with pytest.raises(fcscale.InputError, match="without --prune"):
        fcscale.open_store(store).streamlines  # noqa: B018

    os.utime(files[0], (1, 1))
    run("measure", out, "-o", tmp_path / "again")
    assert (tmp_path / "again/bundles.csv").read_bytes() == (out / "bundles.csv").read_bytes()
    words = "export", out, "--subject", "sub-02", "--orient", "--streamlines", tmp_path / "a.tck"
    run(*words)
    assert "is pruned" in run("report", out, "-o", tmp_path / "a.html").stderr
    original = Path(files[1]).rename(tmp_path / "kept")
    write_tck(files[1], [line * [-1, 1, 1] for line in read_lines(done.scans / "sub-02.tck")])
    assert "has changed" in refused(*words, "--force")
    original.replace(files[1])

    fcscale.study(files[2], out, bundles=10, add=True)
    np.testing.assert_equal(arrays(store), whole)


def test_a_command_that_needs_a_part_of_the_folder_names_the_parts(done, tmp_path):
    assert "subjects/ for the cohort" in refused("atlas", done.out, "-o", tmp_path / "a.zarr")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--map", "FA=fa/{subject}.nii"], "No map FA for any subject"),
        (["--model", "count ~ grup"], "group"),
        (["--model", "FA ~ group"], "FA"),
        (["--test", "group"], "only to --model"),
        (["--valid", "FA=0:1"], "no map of that name"),
        (["--regions", "parc/{subject}.nii"], "No regions for any subject"),
        (["--atlas", "hcp1065", "--bundles", 9], "--bundles does not apply to --atlas"),
        (["--segmented", "--names", "hcp1065"], "--names does not apply to --segmented"),
    ],
)
def test_a_fault_is_found_before_any_work(done, tmp_path, words, cause):
    assert cause in refused("study", done.scans / "participants.csv", "-o", tmp_path / "o", *words)
    assert list(tmp_path.iterdir()) == []


def test_a_second_run_redoes_only_what_has_changed(done, caplog):
    def again(**changed):
        table = done.scans / "participants.csv"
        return fcscale.study(table, done.out, **done.options | changed)["redone"]

    before = times(done.out)
    assert again() == [] and times(done.out) == before
    (done.out / "report.html").unlink()
    assert again() == ["report"]
    shutil.copy(done.scans / "sub-01_fa.nii.gz", done.scans / "sub-03_fa.nii.gz")
    assert again() == ["measure", "report", "stats"]
    assert again(model="FA ~ group") == ["stats"]
    write_tck(done.scans / "sub-02.tck", read_lines(done.scans / "sub-02.tck")[1:])
    others = (done.out / "subjects" / "sub-01.zarr" / "zarr.json").stat().st_mtime_ns
    assert again() == ["cohort", "atlas", "measure", "report", "stats"]
    assert (done.out / "subjects" / "sub-01.zarr" / "zarr.json").stat().st_mtime_ns == others

    fcscale.stats(done.out, done.out, model="FA ~ age", permutations=100, force=True)
    with pytest.raises(fcscale.InputError, match="did not write it"):
        again()
    table = done.scans / "participants.csv"
    table.write_text(table.read_text().replace("patient", "case"))
    again(model=None, permutations=None)
    assert "findings.csv: is of the tables as they were" in caplog.text
    assert again(names=None, model=None, permutations=None, format="parquet")[0] == "atlas"
    assert not (done.out / "tracts").exists() and not (done.out / "nodes.csv").exists()


def test_bad_subjects_do_not_stop_the_rest(tmp_path):
    scans, out = tmp_path / "scans", tmp_path / "scans" / "out"
    for name in ("good", "fine"):
        write_tck(scans / f"{name}.tck", bundles(900, 20, len(name) + ord(name[0]))[0])
    write_tck(scans / "empty.tck", [])
    write_tck(scans / "single.tck", bundles(1)[0])
    (scans / "broken.tck").write_text("not a tractogram")
    result = run("study", scans, "-o", out, "--bundles", 20, status=1)
    assert "4 subjects done, 1 failed" in result.stdout and "broken.tck" in result.stderr
    counts = pd.read_csv(out / "bundles.csv").groupby("subject")["count"].sum()
    assert counts["good"] > 800 and counts["empty"] == 0 and "broken" not in counts
    assert "broken" in (out / "report.html").read_text()


def test_a_study_of_no_readable_subject_fails(tmp_path):
    (tmp_path / "a.tck").write_text("not a tractogram")
    assert "no subject is done" in run("study", tmp_path, "-o", tmp_path / "o", status=1).stderr


def test_no_file_of_the_users_is_replaced(tmp_path):
    file = write_tck(tmp_path / "a.tck", np.zeros((1, 2, 3)))
    (tmp_path / "subjects.csv").write_text("subject,path\na,a.tck\n")
    for words in ([], ["--force"]):
        message = refused("study", tmp_path / "subjects.csv", "-o", tmp_path, *words)
        assert "both input and output" in message
    assert "did not write it" in refused("study", file, "-o", tmp_path)
    assert "--map" in refused("study", file, "-o", tmp_path / "new", "--map", "fa.nii")
    assert "1 subjects" in run("study", file, "-o", tmp_path / "new", "--dry-run").stdout
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.tck", "subjects.csv"]

    run("study", write_tck(file, bundles(300, 3)[0]), "-o", tmp_path / "new", "--bundles", 3)
    (tmp_path / "new" / "qc.csv").write_text("subject,my rating\na,good\n")
    assert (
        "qc.csv had been edited"
        in run("study", file, "-o", tmp_path / "new", "--bundles", 3).stderr
    )
    assert "my rating" in (tmp_path / "new" / "set_aside" / "1" / "qc.csv").read_text()
