"""Sessions, tables of participants, and the templates of maps."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import fsspec
import pandas as pd
import pytest
from support import write_tck

import fcscale
from fcscale.cohorts.details import Details, read_details, write_details
from fcscale.cohorts.subjects import find_subjects
from fcscale.cohorts.templates import AmbiguousError, NoMatchError, Templates
from fcscale.errors import InputError
from fcscale.places.location import Location
from fcscale.spaces.options import TransformFiles

SCANS = [f"sub-{sub}_ses-{ses}" for sub in ("01", "02") for ses in "12"]


def put(file, text=""):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text)
    return file


def bids(folder):
    for scan in SCANS:
        for ending in ("tractogram.tck", "desc-x_FA.nii.gz"):
            put(folder / scan.replace("_", "/") / "dwi" / f"{scan}_{ending}")
    return folder


def found(given, **options):
    out = Location.of(given.parent / "out")
    subjects = find_subjects([Location.of(given)], out, TransformFiles(), **options)
    return {subject.name: subject.details for subject in subjects}


def column(details, heading):
    return [own.columns.get(heading, "") for own in details.values()]


@pytest.mark.parametrize("heading", ["SES", "ses", "subject", "subject_id"])
def test_a_column_like_an_id_or_a_session_is_a_covariate(tmp_path, caplog, heading):
    rows = [f"sub-0{n}\t{n % 3 + 1}\t{'abc'[n - 1]}\n" for n in (1, 2, 3)]
    put(tmp_path / "in" / "participants.tsv", f"participant_id\t{heading}\tgroup\n" + "".join(rows))
    for n in (1, 2, 3):
        put(tmp_path / "in" / f"sub-0{n}.tck")
    details = found(tmp_path / "in")
    assert details["sub-01"].columns == {heading: "2", "group": "a"} and not caplog.messages
    assert column(details, "group") == ["a", "b", "c"]


def test_a_subjects_own_number_does_not_find_anothers_row(tmp_path):
    put(tmp_path / "t.csv", "subject,participant_id,path,SES\n1,sub-02,a.tck,3\n2,sub-01,b.tck,1\n")
    table = put(tmp_path / "p.csv", "participant_id,group\nsub-01,a\nsub-02,b\n")
    details = found(tmp_path / "t.csv", participants=table)
    assert details["1"].columns == {"participant_id": "sub-02", "SES": "3", "group": "b"}


def test_ses_is_the_session_where_it_tells_rows_apart(tmp_path):
    put(tmp_path / "t.csv", "subject,ses,path\na,pre,1.tck\na,post,2.tck\n")
    table = put(tmp_path / "p.csv", "participant_id,ses,dose\na,post,2\na,pre,1\n")
    details = found(tmp_path / "t.csv", participants=table)
    assert (column(details, "session_id"), column(details, "dose")) == (["post", "pre"], ["2", "1"])


def test_a_workbook_and_a_sidecars_levels_reach_the_studys_statistics(tmp_path):
    for n in range(9):
        fcscale.simulate(tmp_path / "in" / f"sub-{n:02}.tck", bundles=3, seed=n)
    table = pd.DataFrame({"participant_id": range(9), "arm": [1, 2, 3] * 3})
    table.to_excel(tmp_path / "p.xlsx", index=False)
    put(tmp_path / "p.json", '{"arm": {"Levels": {"1": "none", "2": "low", "3": "high"}}}')
    options = {
        "participants": tmp_path / "p.xlsx",
        "bundles": 3,
        "permutations": 20,
        "select": "0-1",
    }
    stats = fcscale.study(tmp_path / "in", tmp_path / "out", model="count ~ arm", **options)[
        "stats"
    ]
    assert (stats["statistic"], stats["bundles_tested"]) == ("F", 2)


def test_bids_tables_are_joined_from_above_the_derivatives(tmp_path, caplog):
    put(tmp_path / "participants.tsv", "participant_id\tgroup\nsub-01\ta\nsub-02\tn/a\nsub-09\tb\n")
    for sub in ("01", "02"):
        text = f"session_id\tscore\nses-2\t{sub}2\nses-1\t{sub}1\n"
        put(tmp_path / f"sub-{sub}" / f"sub-{sub}_sessions.tsv", text)
    details = found(bids(tmp_path / "derivatives" / "tracks"))
    assert list(details) == SCANS and not caplog.messages
    assert details["sub-01_ses-2"].columns == {
        "participant_id": "sub-01",
        "session_id": "ses-2",
        "score": "012",
        "group": "a",
    }
    assert column(details, "group") == ["a", "a", "", ""]


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("Participant ID;age\n1;7,5\n2;8\n", ["7.5", "7.5", "8", "8"]),
        ("subject,session,age\n01,2,b\n01,1,a\nsub-02,ses-1,c\n02,2,d\n", list("abcd")),
        ("subjectID,age\n" + "".join(f"{s},{n}\n" for n, s in enumerate(SCANS)), list("0123")),
    ],
)
def test_any_table_is_joined_with_or_without_prefixes(tmp_path, caplog, text, wanted):
    details = found(bids(tmp_path / "in"), participants=put(tmp_path / "t.csv", text))
    assert column(details, "age") == wanted and not caplog.messages
    assert column(details, "session_id") == ["ses-1", "ses-2"] * 2


def test_unmatched_subjects_and_clashing_columns_are_told(tmp_path, caplog):
    put(bids(tmp_path / "in") / "participants.tsv", "participant_id\tage\nsub-01\t30\nsub-02\t40\n")
    details = found(tmp_path / "in", participants=put(tmp_path / "t.csv", "id,age\n01,31\n"))
    assert column(details, "age") == ["31", "31", "", ""]
    assert column(details, "age_participants") == ["30", "30", "40", "40"]
    clash, unmatched = caplog.messages
    assert "`age_participants`" in clash and "sub-02_ses-1, sub-02_ses-2 in" in unmatched


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("participant_id,age\n01,30\n01,31\n", "second row for 01"),
        ("participant_id,age\nP7,30\n", "none of the subjects"),
        ('participant_id,age\n01,"30\n02,31\n', "Close its quote"),
        ("name,age\n01,30\n", "no header"),
    ],
)
def test_a_bad_table_is_refused_only_if_the_user_named_it(tmp_path, caplog, text, cause):
    with pytest.raises(InputError, match=cause):
        found(bids(tmp_path / "in"), participants=put(tmp_path / "t.csv", text))
    put(tmp_path / "in" / "participants.tsv", text)
    assert column(found(tmp_path / "in"), "age") == [""] * 4 and len(caplog.messages) == 1


def test_a_number_without_its_zeros_is_not_given_to_two_participants(tmp_path):
    for name in ("sub-1", "sub-01"):
        put(tmp_path / "in" / f"{name}.tck")
    details = found(tmp_path / "in", participants=put(tmp_path / "t.csv", "id,age\n1,30\n"))
    assert column(details, "age") == ["", "30"]


@pytest.mark.parametrize(
    ("files", "people"),
    [
        (["sub-01_run-1", "sub-01_run-2", "sub-02_run-1"], ["sub-01", "sub-01", "sub-02"]),
        (["sub-CON_01", "sub-CON_02", "sub-PAT_01"], ["", "", ""]),
        (["sub-CON_A", "sub-CON_B"], ["", ""]),
        (["sub-A_1/ses-1/t", "sub-A_1/ses-2/t", "sub-A_2/ses-1/t"], ["sub-A_1"] * 2 + ["sub-A_2"]),
        (["a", "b"], ["", ""]),
    ],
)
def test_the_participant_is_known_where_scans_repeat(tmp_path, files, people):
    for file in files:
        put(tmp_path / "sub-cortical" / f"{file}.tck")
    assert sorted(column(found(tmp_path / "sub-cortical"), "participant_id")) == people


def test_a_table_may_have_a_row_for_each_session(tmp_path):
    head = "subject,session,path,regions\n"
    details = found(put(tmp_path / "t.csv", f"{head}a,pre,1.tck,a.mgz\nb,pre,2.tck,\n"))
    assert list(details) == ["a", "b"]
    assert [own.regions for own in details.values()] == [Location.of(tmp_path / "a.mgz"), None]
    rows = "a,pre,1.tck,north\na,post_op,2.tck,north\na,post_op,3.tck,\nb,pre,4.tck,south\n"
    details = found(put(tmp_path / "t.csv", head + rows))
    assert list(details) == ["a_ses-post_op", "a_ses-pre", "b_ses-pre"]
    assert column(details, "participant_id") == ["a", "a", "b"]
    assert column(details, "regions") == ["north", "north", "south"]
    own = details["a_ses-post_op"]
    assert own.regions is None
    assert Templates({}).filled("{sub}/{ses}", "a_ses-post_op", own) == "a/post_op"
    with pytest.raises(InputError, match="line 6 has no `session`"):
        found(put(tmp_path / "t.csv", f"{head}{rows}a,,5.tck,\n"))


def test_an_added_run_makes_everyone_s_participant_known(tmp_path, brain):
    for name in ("sub-01_run-1", "sub-02_run-1"):
        write_tck(tmp_path / "in" / f"{name}.tck", brain.lines[:50])
    fcscale.cohort(tmp_path / "in", tmp_path / "out")
    late = write_tck(tmp_path / "sub-01_run-2.tck", brain.lines[:60])
    fcscale.cohort(late, tmp_path / "out", add=True)
    people = column(read_details(Location.of(tmp_path / "out")), "participant_id")
    assert sorted(people) == ["sub-01", "sub-01", "sub-02"]


def test_a_template_is_filled_from_cohort_json_alone(tmp_path):
    bids(tmp_path / "in")
    rows = [f"s{n},in/{s.replace('_', '/')}/dwi/{s}_tractogram.tck" for n, s in enumerate(SCANS)]
    table = put(tmp_path / "t.csv", "\n".join(["subject,path", *rows]))
    write_details(Location.of(tmp_path), found(table))
    details = read_details(Location.of(tmp_path))["s2"]
    templates = Templates(
        {"FA": f"{tmp_path}/in/sub-{{sub}}/ses-{{ses}}/*/*_FA.nii.gz", "MD": "*.nii", "x": "x"},
        "{subject}.mgz",
    )
    maps, regions, missing, _ = templates.of("s2", details)
    assert maps["FA"].name == "sub-02_ses-1_desc-x_FA.nii.gz" and maps["x"] == "x"
    assert regions == "s2.mgz" and "matches no file" in missing["MD"]
    with pytest.raises(AmbiguousError, match="matches 2 files"):
        templates.filled(f"{tmp_path}/in/sub-{{sub}}/*/*/*_FA.nii.gz", "s2", details)
    with pytest.raises(NoMatchError, match="has no session"):
        templates.filled("ses-{ses}.nii", "sub-01", Details())


@pytest.mark.parametrize("name", ["a*", "[ab]", "{sub}", "a?", "a\\1"])
@pytest.mark.parametrize("scheme", ["", "memory://"])
def test_a_name_stays_text(tmp_path, name, scheme):
    folder = f"{scheme}{tmp_path}"
    system = fsspec.filesystem("memory" if scheme else "file")
    for other in (name, "a", "ab", f"._{name}"):
        system.pipe(f"{tmp_path}/{other}_1_FA.nii", b"1")
    filled = Templates({}).filled(folder + "/*{subject}_*FA.nii", name, Details())
    assert filled.name == f"{name}_1_FA.nii"


def test_a_table_may_say_whose_scan_each_subject_is(tmp_path, caplog):
    scans = put(tmp_path / "t.csv", "subject,session,path\nx,1,x.tck\ny,2,y.tck\nz,1,z.tck\n")
    people = put(tmp_path / "p.csv", "subjectID,participant_id\nx,sub-A\ny,A\nz,B\n")
    details = found(scans, participants=people)
    assert column(details, "participant_id") == ["sub-A", "sub-A", "B"] and not caplog.messages


def test_a_star_works_on_a_web_server_that_lists_its_folders(tmp_path):
    put(tmp_path / "a #1" / "a #1_x_FA.nii", "wanted")
    put(tmp_path / "a" / "a_x_FA.nii", "other")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            template = f"http://127.0.0.1:{server.server_port}/{{subject}}/{{subject}}_*_FA.nii"
            for name, text in {"a": b"other", "a #1": b"wanted"}.items():
                assert Templates({}).filled(template, name, Details()).read() == text
        finally:
            server.shutdown()
