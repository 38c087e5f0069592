"""Anatomical names for a population's bundles, by a vote of their streamlines."""

from functools import partial
from operator import add
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from fcscale.atlases.labelling import NAMES, scratch_labels
from fcscale.atlases.naming import Naming
from fcscale.atlases.reference import Reference
from fcscale.atlases.rules import run_backwards
from fcscale.atlases.subject import AtlasSubject
from fcscale.compute.engine import Engine
from fcscale.kernels.streamlines.hashing import content_hashes
from fcscale.kernels.streamlines.matches import index_of
from fcscale.places.location import Location
from fcscale.store import layout
from fcscale.store.draft import Draft

_VOTERS = 100  # of a subject's bundle, at least; each is weighted by the share that it represents


def _votes(
    atlas: Location, scratch: Location | None, member: AtlasSubject, naming: Naming
) -> csr_array:
    """Count a subject's streamlines by bundle and name: (bundles, 1 + names), the unnamed first.

    With `scratch`, all its streamlines have been named already. Without, only the voters are.
    """
    root, rows = atlas / layout.SUBJECTS / member.folder, member.store.rows
    labels, sizes = layout.open_array(root, "labels"), layout.open_array(root, "sizes").read()
    strides, transform = np.maximum(sizes // _VOTERS, 1), member.transform()
    votes = csr_array((len(sizes), 1 + len(naming.tracts.matches)), dtype=np.int64)
    for chunk in rows.chunks:
        lines, bundles = rows.streamlines.read_chunk(chunk), labels.read_chunk(chunk)
        voters = np.flatnonzero(bundles >= 0)
        voters = voters[content_hashes(lines, 0)[voters] % strides[bundles[voters]] == 0]
        if scratch is None:
            names = index_of(naming.matches(lines[voters], transform))
        else:
            names = scratch_labels(member, scratch, NAMES).read_chunk(chunk)[voters]
        votes += csr_array((strides[bundles[voters]], (bundles[voters], names + 1)), votes.shape)
    return votes


def _orient_by_name(atlas: Location, names: list[str], arrays: tuple[str, ...]) -> None:
    """Turn the bundles of one name the same way, so that their profiles start at the same end."""
    centroids = layout.open_array(atlas, "centroids").read()
    named = np.flatnonzero([bool(name) for name in names])
    if len(named) == 0:
        return
    backwards = named[run_backwards(centroids[named], np.array(names)[named])]
    for array in arrays:
        lines = layout.open_array(atlas, array).read().copy()
        lines[backwards] = lines[backwards, ::-1]
        layout.put_array(atlas, array, lines)


def vote(
    engine: Engine,
    draft: Draft,
    members: list[AtlasSubject],
    named: Reference,
    naming: Naming,
    all_named: bool,
) -> dict[str, Any]:
    """Name the draft's bundles by vote. Return the attributes `names` and `name_shares`."""
    count = partial(_votes, draft.place, draft.scratch.place if all_named else None)
    votes = engine.fold("names", count, members, engine.shared(naming), combine=add)
    votes.sum_duplicates()  # sorts each row, so that a tie goes to the first name
    winners = np.ravel(votes.argmax(axis=1)) if votes.shape[0] else np.empty(0, int)
    shares = votes[np.arange(len(winners)), winners] / np.maximum(votes.sum(axis=1), 1)
    candidates = ["", *(named.anatomy or named.atlas.names)]
    names = [candidates[winner] for winner in winners]
    divided = (draft.place / "exemplars").exists()
    _orient_by_name(draft.place, names, ("centroids", "exemplars") if divided else ("centroids",))
    return {
        "names": names,
        "name_shares": np.where(winners > 0, shares, 0).round(4).tolist(),
    }
