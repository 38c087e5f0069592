"""Profiles and tables that would silently mislead, each beside an ordinary one that raises nothing."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from profile_tables import analyse, lesioned, noise, people, results, write_tables

from fcscale import InputError

SUBJECTS = people(40)
PATIENTS = np.flatnonzero(SUBJECTS["group"] == "patient")


def only_warning(folder, model="FA ~ group", **options):
    [warning] = analyse(folder, model, **options)["warnings"]
    return warning


@pytest.mark.parametrize("code, word", [(0, "zero"), (-1, "-1"), (999, "999")])
def test_a_placeholder_for_a_bundle_is_missing(tmp_path, code, word):
    values = noise(40)
    values[PATIENTS[:4], 2] = code
    assert f"FA is {word} all along T2 of s01, s03" in only_warning(
        write_tables(tmp_path, SUBJECTS, values)
    )
    assert results(tmp_path)["n"][::12].tolist() == [40, 40, 36]


def test_zeros_are_real_in_a_map_of_lesions(tmp_path):
    values = np.where(noise(40) > 0.55, noise(40, seed=1), 0)
    values[::3] = 0
    assert analyse(write_tables(tmp_path, SUBJECTS, values))["warnings"] == []
    assert set(results(tmp_path)["n"]) == {40}


@pytest.mark.parametrize("scans, times", [([7], 1000), ([7, 9], 0.1), (range(7, 40, 2), 0.001)])
def test_subjects_in_other_units_are_named(tmp_path, scans, times):
    values = noise(40)
    values[list(scans)] *= times
    assert "FA of s07" in only_warning(write_tables(tmp_path, SUBJECTS, values))
    values[list(scans)] *= 0.6 / times
    assert analyse(write_tables(tmp_path, SUBJECTS, values))["warnings"] == []


def test_a_bundle_that_one_group_lacks_is_named(tmp_path):
    values = noise(40)
    values[PATIENTS[:16], 2] = np.nan
    warning = only_warning(write_tables(tmp_path, SUBJECTS, values))
    assert "T2 (absent in 16 of 20 in one group and 0 of 20 in the other; untested)" in warning
    values[:32, 2] = np.nan
    result = analyse(write_tables(tmp_path, SUBJECTS, values))
    assert (result["warnings"], result["untested"]) == ([], ["T2"])
    assert "T2." in (tmp_path / "out" / "findings.html").read_text()


def test_profiles_that_are_constant_in_each_group_are_not_tested(tmp_path):
    values = noise(40)
    values[:, 2] = 0.5
    values[PATIENTS, 2] = 0.45
    assert "exactly in T2" in only_warning(write_tables(tmp_path, SUBJECTS, values))
    assert results(tmp_path)["t"][24:].isna().all()
    with pytest.raises(InputError, match="Nothing can be tested.*exactly in T0"):
        analyse(write_tables(tmp_path, SUBJECTS, values[:, 2:]))


def test_a_tract_under_two_names_is_named(tmp_path):
    values = noise(40)
    values[:22, 1], values[22:, 2] = np.nan, np.nan
    write_tables(tmp_path, SUBJECTS, values, ["AF_L", "CST_L", "Left Corticospinal"])
    assert "have CST_L, the others have Left Corticospinal" in only_warning(tmp_path)


@pytest.fixture
def plain(tmp_path):
    analyse(folder := write_tables(tmp_path / "plain", SUBJECTS, lesioned(SUBJECTS)))
    write_tables(tmp_path, SUBJECTS, lesioned(SUBJECTS))
    (tmp_path / "subjects.csv").unlink()
    return results(folder)


BIDS = SUBJECTS.rename(columns={"subjectID": "participant_id"})


@pytest.mark.parametrize("name", ["p.csv", "p.tsv", "p.xlsx"])
def test_covariates_may_come_from_another_table(tmp_path, plain, name):
    table, file = (
        BIDS.assign(participant_id="sub-" + BIDS["participant_id"].str.upper()),
        tmp_path / name,
    )
    if name.endswith("xlsx"):
        with pd.ExcelWriter(file) as book:
            pd.DataFrame({"About": ["A study"]}).to_excel(book, sheet_name="Notes")
            table.to_excel(book, sheet_name="People", startrow=2, index=False)
    else:
        table.to_csv(file, sep="\t" if name.endswith("tsv") else ",", index=False)
    with pytest.raises(InputError, match="--participants"):
        analyse(tmp_path)
    assert analyse(tmp_path, participants=file)["warnings"] == []
    pd.testing.assert_frame_equal(results(tmp_path), plain)

    SUBJECTS.assign(age=SUBJECTS["age"].where(SUBJECTS.index != 3, 1)).drop(columns="group").to_csv(
        tmp_path / "subjects.csv"
    )
    assert "`age` for s03" in only_warning(tmp_path, "FA ~ group + age", participants=file)
    pd.testing.assert_frame_equal(results(tmp_path), plain)


def test_a_workbook_that_is_unclear_or_damaged_is_refused(tmp_path, plain):
    book, file = openpyxl.Workbook(), tmp_path / "p.xlsx"
    for sheet in (book.active, book.create_sheet("Later")):
        sheet.append(["participant_id", "group"])
    book.save(file)
    with pytest.raises(InputError, match="p.xlsx: its sheets 'Sheet' and 'Later'"):
        analyse(tmp_path, participants=file)
    file.write_bytes(file.read_bytes()[:-300])
    with pytest.raises(InputError, match="p.xlsx: .*no readable"):
        analyse(tmp_path, participants=file)


@pytest.mark.parametrize("heading", ["subject", "subject_id", "SES"])
@pytest.mark.parametrize("name", ["participants.tsv", "subjects.csv"])
def test_no_other_column_outranks_the_participants_id(tmp_path, plain, name, heading):
    BIDS.assign(**{heading: np.roll(BIDS["participant_id"], 1)}).to_csv(
        tmp_path / name, sep="\t", index=False
    )
    analyse(tmp_path)
    pd.testing.assert_frame_equal(results(tmp_path), plain)


def test_redcaps_rows_of_one_record_are_merged(tmp_path, plain):
    table = SUBJECTS.rename(columns={"subjectID": "record_id"})
    events = [
        table.drop(columns="age").assign(redcap_event_name="enrolment_arm_1", moca=20),
        table.drop(columns="group").assign(redcap_event_name="testing_arm_1", moca=25),
    ]
    pd.concat(events).to_csv(tmp_path / "subjects.csv", index=False)
    analyse(tmp_path)
    pd.testing.assert_frame_equal(results(tmp_path), plain)
    with pytest.raises(InputError, match="REDCap's row for each event.*`moca`"):
        analyse(tmp_path, "FA ~ group + moca")


def test_a_sidecars_levels_make_a_category(tmp_path, plain):
    BIDS.assign(arm=np.arange(40) % 3 + 1).to_csv(
        tmp_path / "participants.tsv", sep="\t", index=False
    )
    assert analyse(tmp_path, "FA ~ arm")["statistic"] == "t"
    sidecar = {
        "arm": {"Levels": {"1": "placebo", "2": {"Description": "low"}, "3": "high"}},
        "age": {"Units": "y"},
    }
    (tmp_path / "participants.json").write_text(json.dumps(sidecar))
    assert analyse(tmp_path, "FA ~ arm")["statistic"] == "F"
    assert analyse(tmp_path, "FA ~ center(arm)")["statistic"] == "t"
    (tmp_path / "participants.json").write_text(json.dumps({"arm": {"Levels": {"3": "not known"}}}))
    assert "`arm` is 3 for s02" in only_warning(tmp_path, "FA ~ arm")


@pytest.mark.parametrize(
    "cells, reference, effect",
    [
        (["M", "F", "male", "female"], None, "male minus female"),
        (["L", "r", "LEFT", "R"], "R", "left minus right"),
    ],
)
def test_bids_spellings_of_one_level_are_one(tmp_path, cells, reference, effect):
    write_tables(tmp_path, SUBJECTS.assign(kind=np.resize(cells, 40)), noise(40))
    result = analyse(tmp_path, "FA ~ kind", reference=reference)
    assert (result["effect"], result["warnings"]) == (effect, [])
