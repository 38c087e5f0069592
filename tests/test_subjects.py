"""Finding and naming a cohort's subjects."""

import os

import pytest
from support import refused, run_json


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(b"")
    return folder


def listed(tmp_path, *inputs):
    result = run_json("cohort", *inputs, "-o", tmp_path / "out", "--dry-run")
    assert not (tmp_path / "out").exists()
    return {row["subject"]: os.path.relpath(row["path"], tmp_path) for row in result["subjects"]}


@pytest.mark.parametrize(
    ("wanted", "others"),
    [
        (
            {
                "sub-01_ses-2": "sub-01/ses-2/dwi/sub-01_ses-2_desc-x_tractogram.trx",
                "sub-02": "sub-02/dwi/sub-02_tractography.tck",
            },
            [
                "sub-02/dwi/sub-02_tractography.json",
                "sub-02/dwi/._sub-02_tractography.tck",
                "sub-02/dwi/sub-02_AF.trk",
            ],
        ),
        (
            {"sub-a": "sub-a/dwi/sub-a_space-T1w_streamlines.tck.gz"},
            ["sub-a/dwi/sub-a_bundle-AF_streamlines.tck.gz"],
        ),
        (
            {"S1__pft_tracking_prob_wm": "S1/PFT_Tracking/S1__pft_tracking_prob_wm.trk"},
            ["S1/Bundles/S1__AF.trk"],
        ),
        (
            {"007": "007.TCK", "b.v2": "b.v2.trk.gz", "c": "c.bundles"},
            ["c.bundlesdata", "notes.txt", "old/d.tck"],
        ),
        ({"sub-1": "sub-1/tracks.tck", "sub-2": "sub-2/tracks.tck"}, []),
    ],
    ids=["BIDS", "QSIRecon", "TractoFlow", "plain", "nested"],
)
def test_a_folder_is_searched(tmp_path, wanted, others):
    folder = touch(tmp_path / "study", *wanted.values(), *others)
    (folder / "loop").symlink_to(folder)
    assert listed(tmp_path, folder) == {name: f"study/{path}" for name, path in wanted.items()}


def test_a_clash_is_an_error_before_any_work(tmp_path):
    touch(tmp_path, "sub-01_run-1_tractogram.tck", "sub-01_run-2_tractogram.tck")
    message = refused("cohort", tmp_path, "-o", tmp_path / "out")
    assert "run-1" in message and "run-2" in message and not (tmp_path / "out").exists()


PLAIN = "subject,path\n007,data/a.tck\nMüller,data/é b.tck\n"
SAVED = {
    "mark and CRLF": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "CR": PLAIN.replace("\n", "\r").encode(),
    "UTF-16 and tabs": PLAIN.replace(",", "\t").encode("utf-16"),
    "code page and semicolons": ("sep=;\n" + PLAIN.replace(",", ";")).encode("cp1252"),
    "other headings": PLAIN.replace("subject,path", "Participant_ID,PATH").encode(),
    "spaces and blanks": PLAIN.replace(",", " ,\u00a0").replace("\n", " \n,\n\n").encode(),
    "a hard space in a path": PLAIN.replace("é b", "é\u00a0b").encode(),
    "title": ("Subjects; spring, 2026\n\n" + PLAIN).encode(),
    "quotes and more columns": (
        'age,"path",subject,weights\n"3,5",data\\a.tck,"007",n/a\n4, "data/é b.tck",Müller\n'
    ).encode(),
    "a row left out": (PLAIN + "# 009,data/c.tck\n").encode(),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, how):
    (touch(tmp_path / "lab", "data/a.tck", "data/é b.tck") / "t.csv").write_bytes(SAVED[how])
    assert listed(tmp_path, tmp_path / "lab" / "t.csv") == {
        "007": "lab/data/a.tck",
        "Müller": "lab/data/é b.tck",
    }


def test_the_code_page_is_the_one_in_which_the_paths_exist(tmp_path):
    (touch(tmp_path, "Иван.tck") / "t.csv").write_bytes(
        "subject,path\nИван,Иван.tck".encode("cp1251")
    )
    assert listed(tmp_path, tmp_path / "t.csv") == {"Иван": "Иван.tck"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,a.tck", "no header"),
        ("subject,path", "no subjects"),
        ("subject,path\na,", "line 2 has no path"),
        ("subject,path\na,b,c.tck", "3 cells"),
        ('subject,path\na,"a.tck\nb,b.tck', "quote"),
        ("subject,path,path\na,b,c", "twice"),
        ("PK\3\4", "Save it as CSV"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, cause):
    (tmp_path / "t.csv").write_text(text)
    message = refused("cohort", tmp_path / "t.csv", "-o", tmp_path / "out")
    assert "t.csv" in message and cause in message
