"""Bundles of an atlas that share streamlines.

A subject's streamline gets one name, so a bundle would take all from those that it contains.
"""

from collections import defaultdict

import numpy as np

from fcscale.atlases.pieces import AtlasReader, Piece
from fcscale.errors import InputError
from fcscale.kernels.streamlines.hashing import content_hashes
from fcscale.progress import some

MOST_PAIRS = 50_000_000  # of bundles, counted once for each streamline that they share
MOST_OVERLAPS = 1_000_000  # the same, counted once each
# Copies in two formats differ in their last digits, so they are compared on a grid. Its lines
# avoid round numbers. A few copies still fall on two sides of one, so "all" is nine in ten.
_CELLS_PER_MM = 16
_GRID_OFFSET = 0.382
_NEARLY_ALL = 0.9


def keys_of(lines: np.ndarray) -> np.ndarray:
    """A hash of each streamline, equal for its copies whichever way they run."""
    with np.errstate(over="ignore", invalid="ignore"):
        return content_hashes(np.floor(lines * _CELLS_PER_MM + _GRID_OFFSET), 0)


def are_copies(a: np.ndarray, b: np.ndarray) -> bool:
    shared = np.isin(keys_of(a), keys_of(b)).sum()
    return bool(shared >= _NEARLY_ALL * max(len(a), len(b)))


def _shared_counts(atlas_reader: AtlasReader, sets: list[np.ndarray]) -> dict[tuple[int, int], int]:
    """The number of keys that each pair of overlapping sets shares, the lower index first."""
    keys = np.concatenate(sets)
    owners = np.repeat(np.arange(len(sets)), [len(bundle_keys) for bundle_keys in sets])
    order = np.argsort(keys, kind="stable")
    keys, owners = keys[order], owners[order]
    copies = np.unique(keys, return_counts=True)[1]
    if (copies * (copies - 1) // 2).sum() > MOST_PAIRS:
        raise InputError(
            f"{atlas_reader.place}: its bundles share streamlines over {MOST_PAIRS:,} times, the "
            "limit. Give an atlas whose bundles overlap less."
        )
    pairs, firsts = [np.empty(0, np.int64)], np.arange(len(keys))
    for gap in range(1, copies.max(initial=0)):
        firsts = firsts[firsts + gap < len(keys)]
        firsts = firsts[keys[firsts] == keys[firsts + gap]]
        pairs.append(owners[firsts] * len(sets) + owners[firsts + gap])
    codes, counts = np.unique(np.concatenate(pairs), return_counts=True)
    if len(codes) > MOST_OVERLAPS:
        raise InputError(
            f"{atlas_reader.place}: over {MOST_OVERLAPS:,} pairs of its bundles overlap, the limit. "
            "Give an atlas whose bundles overlap less."
        )
    return {divmod(int(code), len(sets)): int(n) for code, n in zip(codes, counts, strict=True)}


def _contents(sets: list[np.ndarray], shared: dict[tuple[int, int], int]) -> dict[int, list[int]]:
    """Map each set that contains smaller sets to their indices."""
    inside = defaultdict(list)
    for pair, count in shared.items():
        small, large = sorted(pair, key=lambda index: len(sets[index]))
        if _NEARLY_ALL * len(sets[small]) <= count < _NEARLY_ALL * len(sets[large]):
            inside[large].append(small)
    return inside


def without_nesting(atlas_reader: AtlasReader, pieces: list[Piece]) -> list[Piece]:
    """Drop bundles that are unions of others, and trim those that contain others and more."""
    keys = [keys_of(piece.lines) for piece in pieces]
    sets = [np.unique(bundle_keys) for bundle_keys in keys]
    shared = _shared_counts(atlas_reader, sets)
    inside = _contents(sets, shared)
    filled = sum(len(bundle_keys) > 0 for bundle_keys in sets)
    kept, unions, trimmed = dict(enumerate(pieces)), [], []
    for outer, parts in sorted(inside.items()):
        taken = np.isin(keys[outer], np.concatenate([sets[part] for part in parts]))
        holds_all = len(parts) == filled - 1
        if len(parts) > 1 and (holds_all or taken.mean() >= _NEARLY_ALL):
            unions.append(kept.pop(outer).name)
        else:
            trimmed.append(pieces[outer].name)
            kept[outer] = pieces[outer]._replace(lines=pieces[outer].lines[~taken])
    atlas_reader.leave_out("each overlaps the smaller bundles that it is made of", unions)
    if trimmed:
        atlas_reader.note(
            f"these overlap smaller bundles that they contain, and keep only their other "
            f"streamlines: {some(trimmed)}."
        )
    nested = {(min(outer, part), max(outer, part)) for outer in inside for part in inside[outer]}
    crossing = [
        f"{pieces[a].name} with {pieces[b].name}"
        for a, b in shared
        if a in kept and b in kept and (a, b) not in nested
    ]
    if crossing:
        atlas_reader.note(
            f"bundles overlap: {some(crossing)}. What is nearest to a streamline that they share "
            "gets only one of the names."
        )
    return list(kept.values())
