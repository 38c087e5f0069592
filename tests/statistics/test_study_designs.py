"""The designs that studies have: unequal variances, relatives, several maps, pairs of levels, curves."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from profile_tables import (
    analyse,
    lesioned,
    noise,
    people,
    results,
    write_bundles,
    write_positions,
    write_tables,
)
from scipy.stats import false_discovery_control
from support import run

from fcscale import InputError
from fcscale.statistics import linear_model
from fcscale.statistics.design import designs_of
from fcscale.statistics.permutations import PERMUTATIONS, SIGN_FLIPS, distinct_shuffles, drawn
from fcscale.statistics.settings import Settings


def places(result):
    return [(one["tractID"], one["first_node"], one["last_node"]) for one in result["findings"]]


def noisy_patients(seed):
    subjects = people(50).assign(group=["patient"] * 10 + ["control"] * 40)
    values = noise(50, 6, 20, seed)
    values[:10] = 0.5 + 3 * (values[:10] - 0.5)
    return subjects, values


def test_the_larger_p_is_kept_and_the_user_is_told_which_null_gave_it(tmp_path):
    write_tables(tmp_path, *noisy_patients(0))
    by_null = {}
    for null in ("permute", "flip", "both"):
        by_null[null] = analyse(tmp_path, null=null), results(tmp_path)
    (permuted, first), (_, second), (both, kept) = by_null.values()
    assert permuted["findings"] and "all participants vary alike" in permuted["methods"]
    assert (both["findings"], both["decided_by"]) == ([], "sign flips")
    assert (
        kept["p_corrected"].tolist()
        == np.maximum(first["p_corrected"], second["p_corrected"]).tolist()
    )
    assert "Permutations alone would find" in (tmp_path / "out" / "findings.html").read_text()
    assert (kept["p"] < 0.05).mean() < 0.1 < (first["p"] < 0.05).mean()


def test_many_subjects_flip_as_few_do(tmp_path, monkeypatch):
    subjects = people(400)
    [design] = designs_of(
        subjects.astype(str).set_index("subjectID").to_dict("index"),
        Settings.checked("FA ~ group + age + site"),
    )
    fit, signs = linear_model.Fit(design, noise(400, 1)[:, 0], 0), drawn(design, SIGN_FLIPS, 50, 0)
    quick = fit.flipping(1)
    monkeypatch.setattr(linear_model, "_STEADY_UNITS", 1000)
    assert (len(quick.blocks[0]), len(fit.flipping(1).blocks[0])) == (1, 5)
    np.testing.assert_allclose(quick.z(signs), fit.flipping(1).z(signs), rtol=0.03)


@pytest.mark.parametrize(
    "groups, words",
    [
        ("a" * 4 + "b" * 4, None),
        ("a" * 3 + "b" * 20, None),
        ("a" * 2 + "b" * 30, "rests on little but s00, s01"),
    ],
)
def test_small_groups_are_tested_and_a_tiny_one_is_warned_of(tmp_path, groups, words):
    subjects = people(len(groups)).assign(group=list(groups))
    values = noise(len(groups))
    values[: groups.count("a"), 1, 4:8] -= 0.5
    result = analyse(write_tables(tmp_path, subjects, values), "FA ~ group", permutations=2000)
    assert [words in warning for warning in result["warnings"]] == [True] * bool(words)
    assert words or places(result) == [("T1", 4, 7)]


def test_too_few_to_flip_are_tested_by_permutations_alone(tmp_path):
    result = analyse(write_tables(tmp_path, people(5), noise(5)), "FA ~ age")
    assert result["decided_by"] == "permutations" and "too few sign flips" in result["warnings"][0]


def twins(count=40):
    return people(count).assign(family=np.arange(count) // 2, coin=np.arange(count) // 2 % 2)


def test_relatives_are_all_used_and_their_likeness_is_no_finding(tmp_path):
    subjects = twins()
    values = 0.2 * lesioned(subjects) + 2 * noise(20, seed=3).repeat(2, axis=0)
    write_tables(tmp_path, subjects, values)
    result = analyse(tmp_path, "FA ~ group", family="family")
    assert places(result) == [("T1", 4, 7)] and result["warnings"] == []
    assert set(results(tmp_path)["n"]) == {40} and "from 20 families" in result["methods"]
    assert analyse(tmp_path, "FA ~ coin", family="family")["findings"] == []
    assert "--family family" in analyse(tmp_path, "FA ~ coin")["warnings"][0]


def test_relatives_share_a_sign_and_stay_together():
    family = np.array([0, 0, 1, 2, 2, 2, 3, 3, 4, 5, 5, 5])
    table = people(12).assign(kin=np.where(np.isin(family, [1, 4]), "n/a", family)).astype(str)
    [design] = designs_of(
        table.set_index("subjectID").to_dict("index"), Settings.checked("FA ~ age", family="kin")
    )
    for scheme in (SIGN_FLIPS, PERMUTATIONS):
        draws = drawn(design, scheme, 300, 0)
        units = draws if scheme == SIGN_FLIPS else family[draws]
        assert (units[:, 1:] == units[:, :-1])[:, family[1:] == family[:-1]].all()
        assert len(np.unique(units, axis=0)) > 7
    assert distinct_shuffles(design) == 2**3 * 2**2 * 6**2


@pytest.fixture
def two_maps(tmp_path):
    subjects = people(36)
    write_tables(tmp_path, subjects, lesioned(subjects))
    nodes = pd.read_csv(tmp_path / "nodes.csv")
    nodes.assign(MD=noise(36, seed=2).ravel() / 1000).to_csv(tmp_path / "nodes.csv", index=False)
    write_positions(tmp_path)
    return tmp_path


@pytest.mark.parametrize("correction", ["tfce", "max", "fdr"])
def test_several_maps_are_corrected_together(two_maps, correction):
    alone = pd.concat(
        [
            analyse(two_maps, f"{name} ~ group", correction=correction) and results(two_maps)
            for name in ("FA", "MD")
        ],
        ignore_index=True,
    )
    result = analyse(two_maps, "FA + MD ~ group", correction=correction)
    together = results(two_maps)
    pd.testing.assert_frame_equal(together[["map", "tractID", "t"]], alone[["map", "tractID", "t"]])
    if correction == "fdr":
        np.testing.assert_allclose(
            together["p_corrected"], false_discovery_control(together["p"]), 1e-6
        )
    else:
        assert (together["p_corrected"] >= alone["p_corrected"]).all()
        assert all((together["p_corrected"] > alone["p_corrected"]).groupby(alone["map"]).any())
    assert result["findings"][0]["map"] == "FA" and "the 2 measures" in result["methods"]
    assert len(results(two_maps, "bundle_tests")) == 6
    assert len(list((two_maps / "out").glob("*.tsf"))) == 4
    analyse(two_maps)
    assert len(list((two_maps / "out").glob("*.tsf"))) == 2


def test_every_pair_of_levels_is_a_contrast_of_the_whole_model(tmp_path):
    subjects, values = people(36), noise(36)
    values[2::3, 1, 4:8] -= 0.15
    write_tables(tmp_path, subjects, values)
    text = run(
        "stats", tmp_path, "-o", tmp_path / "out", "--model", "FA ~ site + age", "--pairwise"
    ).stdout
    found = results(tmp_path).query("tractID == 'T1' and nodeID == 5")
    fit = smf.ols("y ~ site + age", subjects.assign(y=values[:, 1, 5])).fit()
    wanted = fit.t_test_pairwise("site").result_frame
    assert found["contrast"].tolist() == ["b minus a", "c minus a", "c minus b"]
    np.testing.assert_allclose(found[["effect", "t"]], wanted[["coef", "t"]], 1e-6)
    assert set(results(tmp_path, "findings")["contrast"]) == {"c minus a", "c minus b"}
    assert "contrast" in text
    analyse(tmp_path, "FA ~ site * group", test="site:group", pairwise=True)
    crossed = smf.ols("y ~ site * group", subjects.assign(y=values[:, 0, 0])).fit()
    last = crossed.t_test("site[T.c]:group[T.patient] - site[T.b]:group[T.patient]")
    assert results(tmp_path)["t"][72] == pytest.approx(last.tvalue.item())


@pytest.mark.parametrize(
    "select, tracts",
    [
        ("left arc*", [0]),
        ("*ARCUATE", [0, 2]),
        ("1-2", [1, 2]),
        (["Left CST", 0], [0, 1]),
        ("left cst, 2", [1, 2]),
    ],
)
def test_only_the_selected_bundles_are_tested(tmp_path, select, tracts):
    subjects, names = people(), ["Left Arcuate", "Left CST", "Right Arcuate"]
    values, kept = lesioned(subjects), [names[number] for number in tracts]
    result = analyse(write_tables(tmp_path, subjects, values, names), select=select)
    analyse(only := write_tables(tmp_path / "only", subjects, values[:, tracts], kept))
    pd.testing.assert_frame_equal(results(tmp_path), results(only))
    assert (
        f"Only {len(kept)} of the 3 bundles" in result["methods"] and kept[0] in result["methods"]
    )


def test_a_selection_of_nothing_is_refused(tmp_path):
    write_tables(tmp_path, people(), noise(24))
    write_bundles(tmp_path, people(), noise(24)[:, :, 0])
    with pytest.raises(InputError, match="--select has 'U\\*'"):
        analyse(tmp_path, select="U*")
    assert analyse(tmp_path, select="1")["bundles_tested"] == 1


@pytest.mark.parametrize(
    "right", ["age + I(age**2)", "center(age) + I(age**2)", "scale(age) + I(age**2) + I(age**3)"]
)
def test_a_curves_slope_is_that_at_the_mean(tmp_path, right):
    subjects = people(40)
    falling = -((subjects["age"].to_numpy() - 15) ** 2) / 2000
    result = analyse(
        write_tables(tmp_path, subjects, noise(40) + falling[:, None, None]), f"FA ~ {right}"
    )
    assert results(tmp_path)["t"].max() < -10 and result["warnings"] == []


def test_an_interaction_does_not_take_up_a_main_effect(tmp_path):
    subjects = people(40)
    write_tables(tmp_path, subjects, noise(40) + subjects["age"].to_numpy()[:, None, None] / 100)
    assert analyse(tmp_path, "FA ~ group:age")["findings"] == []
    alone = results(tmp_path)
    analyse(tmp_path, "FA ~ group * age", test="group:age")
    pd.testing.assert_frame_equal(results(tmp_path), alone)
