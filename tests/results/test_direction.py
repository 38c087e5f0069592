"""The anatomical direction, and the names by which two sides are paired."""

import numpy as np
import pytest
from support import SHARED, needs_shared

from fcscale.atlases.loading import read_atlas
from fcscale.atlases.rules import run_backwards
from fcscale.hemispheres import homologues
from fcscale.places.location import Location
from fcscale.results.direction import opposed_pairs, reversed_where, runs_backwards


def line(start, end):
    return np.linspace(start, end, 21)


def directed(lines, names=None, midline=0.0):
    lines = np.array(lines)
    return reversed_where(lines, runs_backwards(lines, names or [""] * len(lines), midline))


@pytest.mark.parametrize("midline", [0.0, 90.0])
@pytest.mark.parametrize(
    ("start", "end"),
    [
        ([-5, -30, -50], [-25, -35, 60]),  # inferior
        ([30, -80, 10], [35, 40, -10]),  # posterior
        ([-10, 5, 5], [-60, 0, 0]),  # medial, on either side
        ([10, 5, 5], [60, 0, 0]),
        ([1, 5, 5], [-60, 0, 0]),  # which only touches the midline
        ([-40, 9, 9], [20, 0, 0]),  # the left, of one that crosses
        ([20, 0, -50], [-20, 0, 50]),  # but not if it mainly rises
    ],
)
def test_node_0_is_inferior_posterior_medial_or_left(start, end, midline):
    wanted = line(start, end) + [midline, 0, 0]
    np.testing.assert_array_equal(directed([wanted, wanted[::-1]], midline=midline), [wanted] * 2)


@pytest.mark.parametrize("reversed", [False, True])
def test_two_sides_at_a_near_tie_are_mirror_images(reversed):
    """Alone, the left would start at its posterior end and the right at its inferior one."""
    left, right = line([-40, -30, 20], [-40, 12, -20]), line([40, -30, 20], [40, 9, -20])
    lines = [left, right[::-1] if reversed else right]
    assert opposed_pairs(directed(lines), ["AF_L", "AF_R"]) == 1
    found = directed(lines, ["AF_L", "AF_R"])
    np.testing.assert_allclose(found[0], found[1] * [-1, 1, 1], 0, 3)


def test_an_empty_bundle_is_passed_over():
    lines = np.array([line([0, 0, 9], [0, 0, 0]), np.full((21, 3), np.nan)])
    assert runs_backwards(lines, ["CST_L", "CST_R"]).tolist() == [True, False]


@needs_shared
def test_all_pairs_of_hcp1065_are_mirror_images_and_the_corticospinal_tracts_rise():
    atlas = read_atlas(Location.of(SHARED / "data/atlas/ICBM152_adult.tt.gz"), None, None, None)
    lines = reversed_where(atlas.lines, run_backwards(atlas.lines, atlas.bundles))
    means = np.array([lines[atlas.bundles == at].mean(axis=0) for at in range(len(atlas.names))])
    found = directed(means, atlas.names)
    assert len(homologues(atlas.names)) == 48
    assert opposed_pairs(means, atlas.names) > 0 and opposed_pairs(found, atlas.names) == 0
    rises = [
        own[-1, 2] - own[0, 2]
        for own, name in zip(found, atlas.names, strict=True)
        if "Corticospinal" in name
    ]
    assert len(rises) == 2 and min(rises) > 80
