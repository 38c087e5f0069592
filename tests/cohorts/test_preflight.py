"""What is checked and estimated before any work, a fixed atlas, and how a batch runs."""

import threading

import numpy as np
import pytest
from support import assert_same_store, bundles, run, write_tck

import fcscale
from fcscale.cohorts.batch import Clustering, CohortBatch
from fcscale.cohorts.preflight import check_inputs
from fcscale.cohorts.subjects import find_subjects
from fcscale.cohorts.templates import Templates
from fcscale.compute.resources import Resources
from fcscale.compute.session import started
from fcscale.errors import InputError
from fcscale.methods.parameters import Parameters
from fcscale.places.location import Location
from fcscale.results.notes import summarised
from fcscale.spaces.options import TransformFiles


def clustering(folder):
    return CohortBatch(Location.of(folder), Clustering(Parameters.checked()))


def subjects_of(given, batch):
    return find_subjects([Location.of(given)], batch.folder, TransformFiles())


@pytest.fixture
def check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number in range(30):
        write_tck(tmp_path / "in" / f"sub-{number:02d}_ses-1.tck", [[0, 0, 0, 1, 1, 1]])
        (tmp_path / "in" / f"sub-{number:02d}_ses-1_FA.nii").touch()

    def checked(regions=None, given="in", add=False, **maps):
        batch = clustering("out")
        return check_inputs(batch, subjects_of(given, batch), Templates(maps, regions), add)

    return checked


def test_a_complete_study_passes_in_silence(check, caplog):
    assert check("cerebra", FA="in/sub-{sub}_ses-{ses}_*.nii") == [] and not caplog.messages


def test_all_that_nobody_has_is_refused_in_one_message(check):
    with pytest.raises(InputError) as caught:
        check("{subject}.mgz", FA="in/{subject}_FA.nii", MD="in/{subject}*MD.nii", RD="RD")
    message = str(caught.value)
    assert [kind in message for kind in ("map FA", "map MD", "map RD", "regions")] == [0, 1, 1, 1]
    assert "per-point array" in message and len(message) < 500


def test_an_ambiguous_template_is_refused(check, tmp_path):
    (tmp_path / "in/sub-07_ses-1_old_FA.nii").touch()
    with pytest.raises(InputError, match=r"1 of 30 subjects \(sub-07_ses-1\).*matches 2 files"):
        check(FA="in/{subject}*FA.nii")


def test_what_some_lack_is_one_warning(check, tmp_path, caplog):
    rows = [f"s{n},in/sub-{n:02d}_ses-1.tck,in/sub-{n:02d}_ses-1_FA.nii," for n in range(30)]
    rows += ["x,gone.tck,gone.nii,", "y,in/sub-01_ses-1.tck,,gone.mat"]
    (tmp_path / "t.csv").write_text("\n".join(["subject,path,map_FA,transform", *rows]))
    lines = check(given="t.csv")
    assert [line.partition(".")[0] for line in lines] == [
        "No tractogram for 1 of 32 subjects (x)",
        "No transform for 1 of 32 subjects (y)",
        "No map FA for 1 of 32 subjects (x)",
    ]
    assert len(caplog.messages) == 1


def test_a_map_that_two_sessions_share_is_told(check, tmp_path, caplog):
    write_tck(tmp_path / "in/sub-03_ses-2.tck", [[0, 0, 0, 1, 1, 1]])
    assert check("in/sub-{sub}_*.nii", FA="in/sub-{sub}_*.nii") == []
    [message] = caplog.messages
    assert "map FA of sub-03_ses-1, sub-03_ses-2" in message


def test_subjects_that_are_done_count(check, tmp_path):
    (tmp_path / "t.csv").write_text("subject,path\nsub-00_ses-1,in/sub-00_ses-1.tck\n")
    fcscale.cohort("t.csv", "out")
    (tmp_path / "in/sub-00_ses-1.tck").unlink()
    assert check(given="t.csv") == []
    (tmp_path / "in/sub-01_ses-1_FA.nii").unlink()
    [line] = check(given="in/sub-01_ses-1.tck", add=True, FA="in/{subject}_FA.nii")
    assert line.startswith("No map FA for 1 of 2 subjects")


def test_the_disk_estimate_is_near_what_a_run_writes(tmp_path, study):
    written = sum(file.stat().st_size for file in study.cohort.rglob("*") if file.is_file())
    disk = fcscale.cohort(study.files, tmp_path / "out", dry_run=True)["disk"]
    assert disk["stores"] == pytest.approx(written, rel=0.25)
    assert "about 3 MB" in run("cohort", study.files, "-o", tmp_path / "out", "--dry-run").stdout


def test_a_fixed_atlas_gives_a_subject_the_store_of_segment_alone(tmp_path, study):
    fcscale.study(study.files / "sub-01.tck", tmp_path / "out", atlas=study.atlas)
    result = fcscale.study(
        study.files / "sub-02.tck", tmp_path / "out", atlas=study.atlas, add=True
    )
    assert len(result["subjects"]) == 2
    alone = fcscale.segment(study.files / "sub-02.tck", study.atlas, warp=True)
    assert_same_store(tmp_path / "out/subjects/sub-02.zarr", alone)


def test_a_study_without_an_atlas_is_no_atlas(tmp_path):
    (tmp_path / "old/subjects").mkdir(parents=True)
    (tmp_path / "old/subjects/cohort.csv").touch()
    with pytest.raises(InputError, match="no atlas of its own"):
        fcscale.study(tmp_path / "a.tck", tmp_path / "out", atlas=tmp_path / "old")


def test_the_largest_start_first_and_the_last_gets_every_worker(tmp_path, monkeypatch):
    for name, count in {"a": 10, "b": 12, "c": 11, "d": 9, "huge": 100}.items():
        write_tck(tmp_path / "in" / f"{name}.tck", bundles(count)[0])
    seen, barrier = {}, threading.Barrier(2, timeout=30)

    def record(self, engine, subject):
        seen[subject.name] = engine.workers
        if subject.name in ("huge", "b"):
            barrier.wait()
        return engine.map("sum", np.sum, [[1, 2], [3]])

    monkeypatch.setattr(CohortBatch, "run", record)
    monkeypatch.setattr("fcscale.compute.subjects._STREAMLINES_PER_THREAD", 1)
    batch = clustering(tmp_path / "out")
    with started(Resources(workers=2, device="cpu")) as engine:
        assert batch.run_all(engine, subjects_of(tmp_path / "in", batch)) == [[3, 3]] * 5
    assert set(list(seen)[:2]) == {"huge", "b"}
    assert seen == {"huge": 2, "b": 1, "c": 1, "a": 2, "d": 2}


def test_notes_of_one_kind_are_counted():
    notes = [(f"s{n}", f"/data/s{n}.tck: {n:,} streamlines have no point.") for n in range(357)]
    routine, rare = summarised([*notes, ("s9", "s9.tck: is upside down.")])
    assert routine.startswith("357 subjects (s0, s1, s2 and 354 more), such as: /data/s0.tck: 0")
    assert rare == "s9: s9.tck: is upside down."
