"""Subjects whose bundles exist already."""

import json
import zipfile

import numpy as np
import pytest
from support import bundles, reversed_some, run_batch, write_tck

import fcscale
from fcscale.cohorts.segmented.common_space import registered, template_of
from fcscale.cohorts.segmented.importing import segmented_batch
from fcscale.cohorts.subjects import find_subjects
from fcscale.compute.resources import Resources
from fcscale.errors import InputError
from fcscale.evaluation.phantom import brain_like
from fcscale.places.location import Location
from fcscale.results.direction import runs_against
from fcscale.spaces.options import TransformFiles

ANATOMY = brain_like(np.random.default_rng(0), 6)
NAMES = ["AF_left", "AF_right", "CC_1", "CC_2", "IFO_left", "IFO_right"]


def found(folder, segmented=True, **options):
    out = Location.of(folder.parent / "out")
    return find_subjects(
        [Location.of(folder)], out, TransformFiles(), segmented=segmented, **options
    )


def imported(folder, add=False):
    out, subjects = folder.parent / "out", found(folder, add=add)
    batch = segmented_batch(Location.of(out), subjects, add)
    result = run_batch(batch, subjects, Resources(device="cpu"), add)
    done = [row for row in result["subjects"] if row["status"] == "done"]
    return result, {row["subject"]: fcscale.open_store(out / row["store"]) for row in done}


def rotation(degrees, axes=(1, 2)):
    cos, sin, matrix = np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), np.eye(3)
    matrix[np.ix_(axes, axes)] = [[cos, -sin], [sin, cos]]
    return matrix


def write_subject(folder, seed, linear=None, names=NAMES):
    lines, truth = bundles(180, 6, seed)
    lines = lines @ (np.eye(3) if linear is None else linear).T + 10 * seed
    for name in names:
        write_tck(folder / f"{name}.tck", lines[truth == NAMES.index(name)])
    return np.bincount(truth)


def write_trx(file, lines, groups):
    header = {"NB_STREAMLINES": len(lines), "NB_VERTICES": 21 * len(lines)}
    file.parent.mkdir(parents=True, exist_ok=True)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("header.json", json.dumps(header))
        archive.writestr("positions.3.float32", lines.astype("<f4").tobytes())
        archive.writestr("offsets.uint32", (21 * np.arange(len(lines) + 1)).astype("<u4").tobytes())
        for name, rows in groups.items():
            archive.writestr(f"groups/{name}.uint32", np.array(rows, "<u4").tobytes())


LAYOUTS = {
    "TractSeg": (
        "{s}/T1w/tractseg_output/TOM_trackings/{b}.tck",
        ["{s}/T1w/tractseg_output/FOD_iFOD2_trackings/{b}.tck", "{s}/mrtrix/10M.tck"],
    ),
    "old pyAFQ": (
        "{s}/dwi/clean_bundles/{s}_dwi_space-RASMM_model-DTI_desc-det-AFQ-{b}_tractography.trk",
        [
            "{s}/dwi/bundles/{s}_dwi_space-RASMM_model-DTI_desc-det-AFQ-{b}_tractography.trk",
            "{s}/dwi/{s}_dwi_space-RASMM_model-DTI_desc-det-AFQ-clean_tractography.trk",
        ],
    ),
    "RecoBundles": (
        "group/{s}/org_bundles/streamlines_moved_{b}__labels__recognized_orig.trk",
        ["group/{s}/rec_bundles/moved_{b}__recognized.trk", "group/{s}/moved.trk"],
    ),
    "DSI Studio": ("{b}/{s}.{b}.tt.gz", ["{b}/T_{s}.{b}.tt.gz"]),
    "old DSI Studio": ("{s}.src.gz.gqi.1.25.fib.gz.{b}.trk.gz", []),
    "DSI Studio by subject": ("{s}/{b}/data.{b}.tt.gz", []),
    "QSIRecon": ("{s}/dwi/{s}_space-T1w_bundle-{b}_streamlines.tck.gz", []),
    "Nextflow": ("{s}/Clean_Bundles/{s}__{b}_cleaned.trk", []),
    "plain": ("{s}/{b}.tck", ["{s}/whole_brain.tck"]),
    "prefixed": ("{s}/{s}_{b}.tck", []),
    "exported": ("{s}/cluster_001_{b}.tck", []),
}


def touch(folder, patterns, subjects, names):
    for pattern in patterns:
        for file in {folder / pattern.format(s=s, b=b) for s in subjects for b in names}:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(b"x")
    return folder


@pytest.mark.parametrize("subjects", [["sub-01", "sub-02"], ["2", "ST"], ["P1", "P2", "tractseg"]])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_tool_s_layout_is_found(tmp_path, layout, subjects):
    (wanted, others), names = LAYOUTS[layout], ("AF_L", "CC_2", "ST_FO_left")
    if layout == "RecoBundles":
        subjects = subjects[:2]
    result = found(touch(tmp_path / "in", [wanted, *others], subjects, names))
    assert [subject.name for subject in result] == subjects
    for subject in result:
        assert subject.bundles.of_parts == names
        files = [str(tmp_path / "in" / wanted.format(s=subject.name, b=name)) for name in names]
        assert [part.address for part in subject.parts] == files


@pytest.mark.parametrize(
    "pattern",
    [
        "sub-01/{s}/dwi/bundles/sub-01_{s}_desc-preproc_desc-{b}_tractography.trk",
        "sub-01_{s}_{b}.tck",
        "{b}/sub-01_{s}.tck",
    ],
)
def test_sessions_are_subjects_of_one_participant(tmp_path, pattern):
    whole = "sub-01/{s}/dwi/sub-01_{s}_desc-bundles_tractography.trk"
    result = found(touch(tmp_path / "in", [pattern, whole], ["ses-1", "ses-2"], ["ARCL", "ARCR"]))
    assert [subject.name for subject in result] == ["sub-01_ses-1", "sub-01_ses-2"]
    assert {subject.bundles.names for subject in result} == {("ARCL", "ARCR")}
    assert {subject.details.columns["participant_id"] for subject in result} == {"sub-01"}


@pytest.mark.parametrize(
    "layout", ["TractSeg", "RecoBundles", "DSI Studio", "QSIRecon", "prefixed"]
)
def test_without_the_option_a_message_names_it(tmp_path, caplog, layout):
    folder = touch(tmp_path / "in", LAYOUTS[layout][:1], ["P1", "P2"], ["AF_L", "AF_R"])
    try:
        found(folder, segmented=False)
        message = caplog.text
    except InputError as error:
        message = str(error)
    assert "--segmented" in message


def test_whole_brains_are_not_taken_for_bundles(tmp_path, caplog):
    folder = touch(tmp_path / "in", ["{s}/tracks_{b}.tck"], ["P1", "P2"], ["det", "prob"])
    assert len(found(folder, segmented=False)) == 4 and "--segmented" not in caplog.text
    with pytest.raises(InputError, match="holds no bundles"):
        found(folder)


def test_a_table_gives_folders_files_or_groups(tmp_path):
    touch(tmp_path, ["{s}/{b}.tck"], ["a", "b"], ["AF", "UF"])
    write_trx(tmp_path / "c.trx", ANATOMY, {"AF": [0], "UF": [1]})
    (tmp_path / "t.csv").write_text("subject,path\nA,a\nB,b/AF.tck\nB,b/UF.tck\nC,c.trx\n")
    assert [subject.bundles.names for subject in found(tmp_path / "t.csv")] == [("AF", "UF")] * 3


def test_tilted_subjects_get_the_same_bundles_and_directions(tmp_path, caplog):
    tilts = {"a": rotation(30), "b": rotation(-30), "c": rotation(25, (0, 1))}
    counts = {s: write_subject(tmp_path / "in" / s, n, tilts[s]) for n, s in enumerate(tilts)}
    (tmp_path / "in/a/AF_left.tck").unlink()
    write_tck(tmp_path / "in/b/CC_1.tck", [])
    (tmp_path / "in/c/CC_2.tck").write_bytes(b"")
    counts["a"][0] = counts["b"][2] = counts["c"][3] = 0
    _, stores = imported(tmp_path / "in")
    assert ["0 bytes" in message for message in caplog.messages] == [True]
    directions = []
    for name, store in stores.items():
        assert store.attrs["names"] == NAMES and store.sizes.tolist() == counts[name].tolist()
        assert np.bincount(store.labels).tolist() == counts[name].tolist()
        against = runs_against(store.centroids @ tilts[name], ANATOMY)
        directions.append(np.where(store.sizes > 0, against, np.nan))
    assert not np.nanstd(directions, axis=0).any()
    common = [np.array(stores[name].attrs["alignment"])[:3, :3] @ tilts[name] for name in tilts]
    assert np.ptp(common, axis=0).max() < 0.05


def test_an_added_subject_may_bring_a_new_bundle(tmp_path):
    write_subject(tmp_path / "in" / "a", 1, names=NAMES[1:])
    labels = imported(tmp_path / "in")[1]["a"].labels
    write_subject(tmp_path / "late" / "b", 2)
    result, stores = imported(tmp_path / "late", add=True)
    assert result["unchanged"] == 1 and stores["a"].labels.tolist() == labels.tolist()
    assert [store.attrs["names"] for store in stores.values()] == [[*NAMES[1:], NAMES[0]]] * 2
    assert stores["a"].sizes[-1] == 0 < stores["b"].sizes[-1]
    written = (tmp_path / "out/a.zarr/zarr.json").stat().st_mtime_ns
    assert imported(tmp_path / "late", add=True)[0]["unchanged"] == 2
    assert (tmp_path / "out/a.zarr/zarr.json").stat().st_mtime_ns == written
    assert fcscale.measure(tmp_path / "out", tmp_path / "tables")["failed"] == 0


def test_a_streamline_counts_in_each_of_its_groups(tmp_path, caplog):
    lines = bundles(30, 1)[0]
    write_trx(tmp_path / "in/a.trx", lines, {"CC": range(20), "CC_1": range(5), "X": [0, 25]})
    write_trx(tmp_path / "in/b.trx", lines, {"CC": range(10)})
    (tmp_path / "in/c.trx").write_bytes(b"PK")
    result, stores = imported(tmp_path / "in")
    assert result["failed"] == 1 and "5 streamlines are in several groups" in caplog.text
    assert [store.sizes.tolist() for store in stores.values()] == [[20, 5, 2], [10, 0, 0]]
    np.testing.assert_array_equal(np.flatnonzero(stores["a"].labels == 2) % 30, [25, 0])
    fcscale.export(stores["a"], streamlines=tmp_path / "x.trx", select="X")
    assert fcscale.info(tmp_path / "x.trx")["streamlines"] == 2
    found(tmp_path / "in", segmented=False)
    assert "--segmented" in caplog.messages[-1]


def cohort_of(linears, count=6):
    rng = np.random.default_rng(1)
    noisy = [ANATOMY[:count] + rng.normal(0, 2, (count, 1, 3)) for _ in linears]
    return [reversed_some(own @ linear.T, rng) for own, linear in zip(noisy, linears, strict=True)]


@pytest.mark.parametrize("count", [1, 2, 6])
def test_even_one_bundle_runs_one_way(count):
    tilts = [rotation(degrees) for degrees in (-30, -10, 0, 20, 30)]
    subjects = cohort_of(tilts, count)
    template, directions = template_of(subjects), set()
    for own, tilt in zip(subjects, tilts, strict=True):
        _, backwards, placement = registered(own, template)
        directions.add(tuple(runs_against(own @ tilt, ANATOMY[:count]) != backwards))
        assert placement.problem is None
    assert len(directions) == 1


@pytest.mark.parametrize(("signs", "word"), [([-1, 1, 1], "mirror"), ([-1, -1, 1], "rotated")])
def test_a_subject_with_other_axes_is_named_and_never_mirrored(signs, word):
    subjects = cohort_of([np.diag(signs), np.eye(3), np.eye(3), np.eye(3)])
    template = template_of(subjects)
    odd, *rest = (registered(own, template) for own in subjects)
    assert word in odd.placement.problem and np.linalg.det(odd.affine) > 0
    for affine, _, placement in rest:
        assert placement.problem is None and abs(affine[:3, :3] - np.eye(3)).max() < 0.15


@pytest.mark.parametrize(
    ("pattern", "groups"),
    [
        ("{s}.trx", ["AF"]),
        ("bundles/{s}.trx", ["AF", "UF"]),
        ("{s}/dwi/{s}_desc-bundles_tractography.trx", ["AF", "UF"]),
        ("{s}/bundles.trx", ["AF", "UF"]),
    ],
)
@pytest.mark.parametrize("subjects", [["P1", "P2"], ["sub-1", "sub-2"]])
def test_a_file_with_groups_is_a_subject(tmp_path, pattern, groups, subjects):
    for subject in subjects:
        write_trx(tmp_path / "in" / pattern.format(s=subject), ANATOMY, dict.fromkeys(groups, (0,)))
    result = found(tmp_path / "in")
    assert [subject.name.partition("_")[0] for subject in result] == subjects
    assert [list(subject.bundles.names) for subject in result] == [groups] * 2


def test_a_trx_for_each_bundle_is_no_subject(tmp_path):
    for subject in ("P1", "P2"):
        for name in ("AF", "UF"):
            write_trx(tmp_path / "in" / subject / f"{name}.trx", ANATOMY, {name: range(6)})
    assert [subject.bundles.of_parts for subject in found(tmp_path / "in")] == [("AF", "UF")] * 2


@pytest.mark.parametrize("given", [["in/P1"], ["in/P1", "in/P2"], ["in/P1/tractseg_output"]])
def test_a_subject_s_own_folder_may_be_the_input(tmp_path, given):
    touch(
        tmp_path / "in", ["{s}/tractseg_output/TOM_trackings/{b}.tck"], ["P1", "P2"], ["AF", "UF"]
    )
    places, out = [Location.of(tmp_path / path) for path in given], Location.of(tmp_path / "out")
    subjects = find_subjects(places, out, TransformFiles(), segmented=True)
    assert [subject.name for subject in subjects] == ["P1", "P2"][: len(given)]
