"""A cohort's folder over time: subjects are added, and their sources go."""

import shutil
from dataclasses import dataclass

import numpy as np
import pytest
from support import arrays, bundles, refused, run, run_batch, run_json, write_tck

import fcscale
from fcscale.cohorts import batch
from fcscale.cohorts.batch import CohortBatch, SubjectJob, attributes_of
from fcscale.cohorts.details import headings, read_details
from fcscale.cohorts.folder import finished_subjects
from fcscale.compute.resources import Resources
from fcscale.errors import InputError
from fcscale.ingestion.resampling import ingest_into
from fcscale.places.location import Location
from fcscale.results.manifest import read_manifest
from fcscale.results.opening import open_cohort
from fcscale.store import layout
from fcscale.store.draft import digest


def subjects(top, *files):
    for seed, file in enumerate(files):
        write_tck(top / file, bundles(90, 3, seed)[0])


def statuses(result):
    return {row["subject"]: row["status"] for row in result["subjects"]}


def test_batches_add_up_though_the_first_is_gone(tmp_path):
    subjects(tmp_path, "one/a.tck", "one/b.tck", "two/c.tck")
    (tmp_path / "one/t.csv").write_text("subject,path,age,map_FA\na,a.tck,007,fa.nii\nb,b.tck,9,")
    (tmp_path / "two/t.csv").write_text("subject,path,group\nc,c.tck,=x")
    out = tmp_path / "out"
    fcscale.cohort(tmp_path / "one/t.csv", out)
    shutil.rmtree(tmp_path / "one")
    result = run_json("cohort", tmp_path / "two/t.csv", "-o", out, "--add")
    assert statuses(result) == dict.fromkeys("abc", "done") and result["unchanged"] == 2
    assert [subject["name"] for subject in fcscale.atlas(out).attrs["subjects"]] == list("abc")
    details = read_details(Location.of(out))
    assert headings(details) == ["age", "group"] and details["c"].columns == {"group": "=x"}
    assert details["a"].columns == {"age": "007"}
    assert details["a"].maps == {"FA": Location.of(tmp_path / "one/fa.nii")}

    other = run("cohort", tmp_path / "two", "-o", out, "--add", "--threshold", 9, "--dry-run")
    assert "other options" in other.stderr and "a, b" in other.stderr
    assert "--add" in run("cohort", tmp_path / "two", "-o", out).stderr
    assert statuses(fcscale.info(out)) == {"c": "done"} and read_details(Location.of(out)) == {}


def test_an_added_subject_takes_no_others_place_or_name(tmp_path):
    subjects(tmp_path, "one/sub-C_01.tck", "one/1/t.tck", "one/2/t.tck", "two/sub-C_01.tck")
    subjects(tmp_path, "three/sub-C_02.tck", "three/3/t.tck")
    out = tmp_path / "out"
    fcscale.cohort(sorted(tmp_path.glob("one/**/*.tck")), out)
    assert "--force" in refused("cohort", tmp_path / "two", "-o", out, "--add")
    result = fcscale.cohort(sorted(tmp_path.glob("three/**/*.tck")), out, add=True)
    assert list(statuses(result)) == ["1", "2", "3", "sub-C", "sub-C_02"]
    everything = [*tmp_path.glob("one/**/*.tck"), *tmp_path.glob("three/**/*.tck")]
    assert fcscale.cohort(everything, out)["unchanged"] == 5
    replaced = fcscale.cohort(tmp_path / "two", out, add=True, force=True)["subjects"]
    assert len(replaced) == 5 and replaced[3]["path"] == str(tmp_path / "two/sub-C_01.tck")


@pytest.fixture
def parts(tmp_path):
    lines = bundles(90, 3)[0]
    for name, own, weight in (("l", lines[:30], 1), ("r", lines[30:], 2)):
        write_tck(tmp_path / f"{name}.tck", own)
        np.savetxt(tmp_path / f"{name}.txt", np.full(len(own), weight))
    (tmp_path / "m.txt").write_text("1 0 0 8\n0 1 0 0\n0 0 1 0\n0 0 0 1")
    table = tmp_path / "t.csv"
    table.write_text(
        "subject,path,weights,transform,invert\nA,l.tck,l.txt,m.txt,yes\nA,r.tck,r.txt,,"
    )
    assert statuses(fcscale.cohort(table, tmp_path / "out")) == {"A": "done"}
    return table


def test_a_subject_of_two_files_is_what_cluster_makes_of_them(tmp_path, parts):
    files, weights = ([tmp_path / f"{side}.{end}" for side in "lr"] for end in ("tck", "txt"))
    alone = fcscale.cluster(files, weights=weights, transform=tmp_path / "m.txt", invert=True)
    found = arrays(tmp_path / "out/A.zarr")
    np.testing.assert_equal(found, arrays(alone))
    assert len(found["weights"]) == 90 and found["weights"].sum() == 150


def test_a_subject_stays_done_without_its_source_unless_something_else_changed(tmp_path, parts):
    def status(**options):
        return statuses(fcscale.cohort(parts, tmp_path / "out", **options))["A"]

    (tmp_path / "l.tck").unlink()
    assert status() == "done" and status(threshold=9) == "failed" and status() == "done"
    written = parts.read_text()
    for old, new in (("yes", "no"), ("l.txt", "x.txt"), ("m.txt", "x.txt"), ("l.tck", "x.tck")):
        parts.write_text(written.replace(old, new))
        assert status() == "failed"
    parts.write_text(written)
    write_tck(tmp_path / "r.tck", bundles(60, 3, 5)[0])
    assert status() == "failed"
    for name in ("r.tck", "l.txt", "r.txt", "m.txt"):
        (tmp_path / name).unlink()
    assert status() == "done"


def test_a_link_without_content_fails_alone_and_says_so(tmp_path):
    subjects(tmp_path, "s/a.tck")
    (tmp_path / "s/b.tck").symlink_to(".git/annex/objects/key.tck")
    a, b = fcscale.cohort(tmp_path / "s", tmp_path / "out")["subjects"]
    assert a["status"] == "done" and "link whose content is absent" in b["error"]


def test_a_json_file_that_is_not_ours_is_not_replaced(tmp_path):
    subjects(tmp_path, "a.tck")
    (file := tmp_path / "cohort.json").write_text('{"subjects": 3}')
    (tmp_path / "t.csv").write_text("subject,path,age\na,a.tck,7")
    assert statuses(fcscale.cohort(tmp_path, tmp_path)) == {"a": "done"}
    assert "is not replaced" in refused("cohort", tmp_path / "t.csv", "-o", tmp_path)
    assert file.read_text() == '{"subjects": 3}'
    file.write_text('{"fcscale_cohort": 1, "subj')
    assert "not as fcscale wrote it" in refused("cohort", tmp_path, "-o", tmp_path)


@dataclass(frozen=True)
class Copying(SubjectJob):
    kind = layout.SEGMENTATION
    mark: int

    def recipe(self, source):
        return digest([source.identity(), self.mark])

    def run(self, engine, source, target):
        with target.drafting(self.kind, self.recipe(source)) as draft:
            figures = {
                "clusters": self.mark,
                "kept": 1.0,
                "noise": 0,
                "recipe": self.recipe(source),
            }
            figures |= {"names": ["a"] * self.mark, "thresholds_mm": [1] * self.mark}
            figures |= {"alignment": None, "parameters": {}} | engine.describe()
            attributes = ingest_into(engine, draft, source, None)
            layout.put_array(draft.place, "labels", np.zeros(attributes["streamlines"]))
            layout.put_array(draft.place, "centroids", np.zeros((self.mark, 21, 3)))
            layout.put_array(draft.place, "sizes", np.zeros(self.mark))
            draft.commit(attributes | figures)


def test_another_job_runs_on_a_cohorts_stores_and_carries_its_columns(tmp_path):
    subjects(tmp_path, "a.tck", "b.tck", "c.tck")
    (tmp_path / "t.csv").write_text("subject,path,age\na,a.tck,1\nb,b.tck,2\nc,c.tck,3")
    fcscale.cohort(tmp_path / "t.csv", tmp_path / "first")
    shutil.rmtree(tmp_path / "first/b.zarr/streamlines")
    first, second = Location.of(tmp_path / "first"), Location.of(tmp_path / "second")

    def again(folder, mark):
        resources = Resources.checked("threads", 2, None, "cpu")
        return run_batch(CohortBatch(folder, Copying(mark)), finished_subjects(first), resources)

    assert statuses(again(second, 1)) == {"a": "done", "b": "failed", "c": "done"}
    assert [again(second, mark)["unchanged"] for mark in (1, 2)] == [2, 0]
    done = [row["subject"] for row in read_manifest(second) if row["status"] == "done"]
    assert [(name, attributes_of(second / f"{name}.zarr")["clusters"]) for name in done] == [
        ("a", 2),
        ("c", 2),
    ]
    assert read_details(second) == read_details(first) != {}
    with pytest.raises(InputError, match="holds a clustered cohort"):
        again(first, 1)
    assert "segmented cohort" in refused("cohort", tmp_path / "t.csv", "-o", second)


def test_a_warning_that_all_subjects_share_is_given_once(tmp_path):
    subjects(tmp_path, "s/a.tck", "s/b.tck", "atlas/AF.tck")
    shutil.copy(tmp_path / "s/a.tck", tmp_path / "s/b.tck")
    (tmp_path / "atlas/more.zip").write_text("x")
    fcscale.cohort(tmp_path / "s", tmp_path / "out")
    said = run("segment", tmp_path / "out", "--atlas", tmp_path / "atlas", "-o", tmp_path / "named")
    assert said.stderr.count("more.zip") == 1


def test_a_name_stays_when_a_namesake_comes_and_an_idle_run_writes_nothing(tmp_path):
    def times():
        return {file: file.stat().st_mtime_ns for file in out.rglob("*") if file.is_file()}

    subjects(tmp_path, "s/sub-C_01.tck")
    out = tmp_path / "out"
    fcscale.cohort(tmp_path / "s", out)
    subjects(tmp_path, "s/sub-C_02.tck")
    assert "--match" not in run("cohort", tmp_path / "s", "-o", out).stderr
    before = times()
    assert list(statuses(fcscale.cohort(tmp_path / "s", out))) == ["sub-C", "sub-C_02"]
    assert times() == before


def test_a_name_that_the_locale_cannot_write_fails_alone_with_a_remedy(tmp_path, monkeypatch):
    subjects(tmp_path, "a.tck", "ë.tck")
    monkeypatch.setattr(batch, "store_name", lambda name: f"{name.encode('ascii').decode()}.zarr")
    a, other = fcscale.cohort(tmp_path, tmp_path / "out", force=True)["subjects"]
    assert a["status"] == "done" and "PYTHONUTF8=1" in other["error"]


def test_a_store_that_cannot_be_reached_does_not_stop_the_others(tmp_path):
    subjects(tmp_path, "s/a.tck", "s/b.tck")
    out = tmp_path / "out"
    fcscale.cohort(tmp_path / "s", out)
    shutil.rmtree(out / "a.zarr")
    (out / "a.zarr").symlink_to("a.zarr")
    assert statuses(fcscale.cohort(tmp_path / "s/b.tck", out, add=True))["b"] == "done"
    assert statuses(fcscale.cohort(tmp_path / "s", out)) == {"a": "failed", "b": "done"}
    assert [subject.name for subject in open_cohort(Location.of(out)).subjects] == ["b"]
