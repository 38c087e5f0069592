import pytest

from fcscale.hemispheres import LEFT, RIGHT, homologues, is_side, side_of

MARKED = {
    "SLF_L": "SLF_R",
    "af_l": "af_r",
    "ILF_left": "ILF_right",
    "AR_ANT_LEFT": "AR_ANT_RIGHT",
    "Left Arcuate": "Right Arcuate",
    "lh_PoC-PrC_0": "rh_PoC-PrC_0",
    "lh_RAC-SF_1": "rh_RAC-SF_1",
    "lh.cst": "rh.cst",
    "CingulumL_Frontal": "CingulumR_Frontal",
    "SuperiorLongitudinalFasciculusL2": "SuperiorLongitudinalFasciculusR2",
    "atlasLHInfo": "atlasRHInfo",
    "MdLF_L": "MdLF_R",  # the L of MdLF is no side
    "AL_L": "AL_R",  # the ansa lenticularis is no twin of the acoustic radiation
    "AR_L": "AR_R",
    "left_UF_L": "right_UF_R",
    "OR_left": "OR_Right",
}
PROVED_BY_THE_TWIN = {"CNIIL": "CNIIR", "DRTT-lr": "DRTT-rl", "FornixLBody": "FornixRBody"}
UNSIDED = ["CC", "MdLF", "MdLFang", "ILF", "MCP", "OR", "CC_left_to_right", "dir-LR", "7", ""]


@pytest.mark.parametrize(("left", "right"), MARKED.items())
def test_a_marked_name_tells_its_side_alone(left, right):
    assert (side_of(left), side_of(right)) == (LEFT, RIGHT)


@pytest.mark.parametrize("name", [*UNSIDED, *PROVED_BY_THE_TWIN, *PROVED_BY_THE_TWIN.values()])
def test_other_names_tell_no_side_alone(name):
    assert side_of(name) is None


def test_a_folder_and_a_file_must_agree():
    assert side_of("right", "info.txt") == RIGHT
    assert side_of("right", "lh_info.txt") is None


def test_sides_are_paired_however_they_are_spelled():
    pairs = MARKED | PROVED_BY_THE_TWIN
    assert homologues([*pairs, *pairs.values(), *UNSIDED, "VOF_L"]) == pairs


@pytest.mark.parametrize("names", [["AL_R", "AR_R"], ["AL_L", "AR_L"]])
def test_two_tracts_of_one_side_are_no_pair(names):
    assert homologues(names) == {}


def test_only_a_whole_word_is_a_side():
    assert all(map(is_side, ["l", "R", "LH", "rh", "Left", "RIGHT"]))
    assert not any(map(is_side, ["", "r2", "LR", "bright", "L.TH"]))
