"""Formulas and subjects' columns: what is understood, and what is refused before any work."""

import numpy as np
import pytest
from profile_tables import people

from fcscale import InputError
from fcscale.statistics.analysis import check_analysis, checked_designs
from fcscale.statistics.permutations import distinct_shuffles
from fcscale.statistics.settings import Settings


def columns(count=12, **changed):
    """A list is repeated to fill a column, and a dict changes single cells."""
    table = people(count).astype(str)
    for name, cells in changed.items():
        if isinstance(cells, dict):
            table.loc[list(cells), name] = list(cells.values())
        else:
            table[name] = np.resize(cells, count).astype(str)
    return table.set_index("subjectID").to_dict("index")


def design(model, table, **options):
    return checked_designs(table, Settings.checked(model, **options))[0]


PAIRS = np.arange(12) // 2


@pytest.mark.parametrize(
    "model, table, options, words",
    [
        ("FA ~ grop", {}, {}, "`grop` is not a column.*Did you mean `group`"),
        ("fa ~ group", {}, {}, "`fa` is not a measure. Did you mean `FA`"),
        ("FA ~ group + MMSE-total", {"MMSE-total": [1, 2, 5]}, {}, "`MMSE-total`.*backticks"),
        ("FA ~ years of school", {}, {}, "backticks"),
        ("group + age", {}, {}, "one `~`"),
        ("~ group", {}, {}, "one measure's name"),
        ("FA:MD ~ group", {}, {}, "one measure's name"),
        ("FA + count ~ group", {}, {}, "`count` is a measure of whole bundles"),
        ("FA ~ age-onset", {"age-onset": [1, 2, 5]}, {}, "`age-onset` is a column.*backticks"),
        ("FA ~ group + age - onset", {"onset": [1, 2, 5]}, {}, "no `onset` to remove"),
        ("FA ~ age/site", {"age/site": [1, 2, 5]}, {}, "`age/site` is a column"),
        ("FA ~ bs(age, df=2)", {}, {}, "from 3 to 20"),
        ("FA ~ bs(dose, df=5)", {"dose": [1, 2, 3]}, {}, "too few distinct values"),
        ("FA ~ age", {}, {"pairwise": True}, "no levels to compare"),
        ("FA ~ age", {"count": 5}, {"null": "flip"}, "only 16 distinct sign flips"),
        ("FA ~ age", {}, {"null": "welch"}, "--null must be one of"),
        ("FA ~ age", {}, {"family": "kin"}, "--family: `kin` is not a column"),
        ("FA ~ age", {"participant_id": PAIRS}, {"family": "site"}, "another scan of that person"),
        ("FA ~ 1", {}, {}, "no term"),
        ("FA ~ ", {}, {}, "no term"),
        ("FA ~ (group", {}, {}, "not a formula"),
        ("FA ~ 0 + group", {}, {}, "intercept"),
        ("FA ~ group + (1|site)", {}, {}, "--person"),
        ("FA ~ age + age^2", {}, {}, r"I\(age\*\*2\)"),
        ("FA ~ " + "*".join("abcdefghijklmnopqrstuvwxyz"), {}, {}, "too many interactions"),
        ("FA ~ group", {}, {"test": "age"}, "not a term"),
        ("FA ~ group", {}, {"reference": "Control"}, "Did you mean `control`"),
        ("FA ~ age", {}, {"reference": "control"}, "is a number"),
        ("FA ~ group", {}, {"person": "who"}, "--person: `who` is not a column"),
        ("FA ~ group", {}, {"permutations": 19}, "too few"),
        ("FA ~ group", {"group": {1: "Patient"}}, {}, r"'patient' and 'Patient' \(for s01\)"),
        ("FA ~ site", {"site": ["GE 1", "GE1", "b"]}, {}, "case, spaces"),
        ("FA ~ group", {"group": {2: "control."}}, {}, "'control' and 'control.'"),
        ("FA ~ group + age", {"age": {3: "unknown"}}, {}, "`age`.*'unknown' for s03"),
        ("FA ~ group + age", {"age": [f"{n} y" for n in range(12)]}, {}, "no units"),
        ("FA ~ icv", {"icv": ["1,234", "1,456", "987"]}, {}, "decimals or thousands"),
        ("FA ~ log(dose)", {"dose": [0, 1, 2]}, {}, "positive numbers, but s00"),
        ("FA ~ group + sex", {"sex": ["F"]}, {}, "'F' for all 12"),
        ("FA ~ group + age + ill", {"ill": [0, 1]}, {}, "`ill` is confounded with `group`:"),
        ("FA ~ group * site", {"site": list("aabbcb")}, {}, "combination of its levels"),
        ("FA ~ group + age + site", {"count": 6}, {}, "5 parameters.*there are 6"),
        ("FA ~ group + age", {"age": ["n/a"]}, {}, "12 more lack a value of age"),
        ("FA ~ group", {"count": 6}, {}, "only 10 distinct permutations"),
        ("FA ~ group", {"count": 10, "participant_id": PAIRS}, {}, "only 16 distinct"),
        ("FA ~ site", {"participant_id": PAIRS, "site": list("aaaaaabbbbba")}, {}, "s10, s11"),
        ("FA ~ group + participant_id", {"participant_id": PAIRS}, {}, "Leave it out"),
        (
            "FA ~ group + age",
            {"participant_id": PAIRS, "age": 7 * PAIRS + np.arange(12) % 2},
            {},
            "confounded with `age` within people",
        ),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(model, table, options, words):
    with pytest.raises(InputError, match=words):
        check_analysis(Settings.checked(model, **options), columns(**table), ["FA"])


@pytest.mark.parametrize(
    "form",
    [
        "{}",
        "bs({})",
        "center({})",
        "`a\\` + `center({})`",
        "center ({})",
        "a[center({})]",
        "bs(age, df={})",
        "I(center({})**2)",
        "I({})",
        "C({})",
        "{{{}}}",
        "C(group, {})",
        "`{}`",
    ],
)
def test_a_formula_runs_no_code(tmp_path, form):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    for model in (f"FA ~ group + {form.format(code)}", f"{form.format(code)} ~ group"):
        with pytest.raises(InputError):
            check_analysis(Settings.checked(model), columns(), ["FA"])
    assert design(f"FA ~ `{code}`", columns(**{code: [code, "b"]})).tested.shape == (12, 1)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("name", ["`age (years)`", "age.y", "größe", "class", "`a*b|c~d^2`", "C"])
@pytest.mark.parametrize("form", ["{}", "scale({})"])
def test_a_column_may_have_any_name(name, form):
    found = design(f"FA ~ {form.format(name)}", columns(**{name.strip("`"): range(12)}))
    assert np.corrcoef(found.tested[:, 0], range(12))[0, 1] == pytest.approx(1)


def test_a_covariates_reference_is_harmless():
    assert design("FA ~ age + group", columns(), reference="patient").warnings == []


@pytest.mark.parametrize("reference", ["control", "patient"])
def test_both_groups_take_part_in_an_interaction_within_people(reference):
    table = columns(participant_id=PAIRS, group=["control"] * 6 + ["patient"] * 6, visit=[0, 1])
    found = design("FA ~ group * visit", table, test="group:visit", reference=reference)
    assert distinct_shuffles(found) == 2**6 // 2


def test_cells_are_read_as_people_type_them():
    cells = ["1,5", " 2 ", "\u22123", "4e1", "5,125", "n/a", "NA", "", "NaN", "-", "#N/A", "07"]
    found = design("FA ~ score", columns(score=cells))
    assert found.tested[:, 0].tolist() == [1.5, 2, -3, 40, 5.125, 7]
    assert found.lacking == {f"s{at:02}": ["score"] for at in range(5, 11)}
    assert design("FA ~ drug", columns(drug=["None", "lithium"])).lacking == {}


def test_numbers_may_be_categories():
    table = columns(site=["10", "2", "2.0", "1"], ill=[0, 1, 1])
    [site] = design("FA ~ C(site)", table, test="site", reference="2").variables.values()
    assert site.levels == ("2", "1", "10") and site.values[:4].tolist() == [2, 0, 0, 1]
    assert design("FA ~ ill", table, reference=1).tested[:3, 0].tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    "model, table, words",
    [
        ("FA ~ group + site", {"site": [1, 2, 3]}, "write C(site)"),
        ("FA ~ group + age", {"age": {4: "-999"}}, "-999 for s04"),
        ("FA ~ group", {"group": {1: "patinet"}}, "'patinet' (s01)"),
        ("FA ~ group", {"Subj ID": np.arange(12) % 6}, "add --person Subj ID"),
        ("FA ~ group", {"patient": [0, 1]}, None),
        ("FA ~ group * age", {}, "that where age is 0"),
        ("FA ~ group * center(age) + site", {}, None),
        ("FA ~ group * site - group:site", {}, None),
        ("FA ~ age", {"age": {3: "650"}}, "650 for s03"),
        ("FA ~ icv", {"icv": [*range(1400, 1510, 10), 1.45]}, "1.45 for s11"),
        ("FA ~ years", {"years": [*range(9, 19), 777, 999]}, "777 for s10, 999 for s11"),
        ("FA ~ years", {"years": [*range(9, 19), 88, 88]}, "88 for s10"),
        ("FA ~ mmse", {"mmse": [*range(20, 31), -1]}, "-1 for s11"),
        ("FA ~ smoker", {"smoker": [0, 1, 0, 1, 0, 9]}, "9 for s05"),
        ("FA ~ change", {"change": range(-4, 8)}, None),
        ("FA ~ change", {"change": [-1, 0, 1, 2, 4, 7]}, None),
        ("FA ~ ms", {"ms": [640, 777, 820, 999, 1100, 905]}, None),
        ("FA ~ dose", {"dose": [0, 10, 100]}, None),
        ("FA ~ years", {"years": [9, 12, 13, 14]}, None),
        ("FA ~ load", {"load": np.round(1.6 ** np.arange(12), 1)}, None),
        ("FA ~ hand", {"hand": ["left", "right", "999"]}, "'999' for s02"),
        ("FA ~ hand", {"hand": ["left", "right", "Unknown"]}, "'Unknown' for s02"),
        ("FA ~ C(site)", {"site": [1, 2, 3, -9]}, "'-9' for s03"),
        ("FA ~ stage", {"stage": ["1", "2a", "2b"]}, None),
        ("FA ~ group", {"group": ["pat", "patient", "control"]}, "'pat' and 'patient'"),
        ("FA ~ group", {"group": ["AD", "ADHD", "HC"]}, None),
        ("FA ~ group", {"Family_ID": PAIRS}, "add --family Family_ID"),
        ("FA ~ group", {"family": range(12), "family_history": [0, 1, 1]}, None),
        (
            "FA ~ group",
            {"subjectID": [f"P{n // 2}_{'pre' if n % 2 else 'post'}" for n in range(12)]},
            "--person",
        ),
        ("FA ~ age", {"subjectID": [f"P{n % 6}{'ab'[n // 6]}" for n in range(12)]}, "P0a, P0b"),
        (
            "FA ~ group",
            {"subjectID": [f"{'CON' if n % 2 else 'PAT'}_{n // 2}" for n in range(12)]},
            None,
        ),
        (
            "FA ~ group",
            {"subjectID": [f"{n // 2}_{'CON' if n % 2 else 'PAT'}" for n in range(12)]},
            None,
        ),
        ("FA ~ group:age", {}, "It is tested as in `group * age`"),
        ("FA ~ age + log(age)", {}, "`age` nearly follows from `log(age)`"),
        ("FA ~ age + I(age**3)", {}, "`age` nearly follows from `I(age**3)`"),
        ("FA ~ I(age**2) + age", {}, None),
        ("FA ~ group:age + group + age", {}, None),
        (
            "FA ~ group + site + age",
            {
                "participant_id": PAIRS,
                "site": PAIRS % 2,
                "age": np.round(7 * PAIRS + np.arange(12) % 2 * (1 + PAIRS / 20), 2),
            },
            "`group` nearly follows from `age` within people",
        ),
    ],
)
def test_a_likely_slip_gets_a_warning(model, table, words):
    warnings = design(model, columns(**table)).warnings
    assert [words in warning for warning in warnings] == ([True] if words else [])


@pytest.mark.parametrize(
    "table, distinct",
    [
        ({"count": 7}, 35),
        ({"count": 8}, 35),
        ({"count": 9, "group": list("abc")}, 280),
        ({"participant_id": PAIRS}, 32),
    ],
)
def test_distinct_permutations_are_counted(table, distinct):
    assert distinct_shuffles(design("FA ~ group", columns(**table))) == distinct
