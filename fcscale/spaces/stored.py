"""Transforms as a store keeps them: the affine part, and the whole chain where it has a field."""

from typing import Any

import numpy as np

from fcscale.places.location import Location
from fcscale.spaces.transform import Field, Step, Transform, described
from fcscale.store import layout
from fcscale.store.metadata import damaged, read_group
from fcscale.store.reading import Contents

Chain = list[dict[str, Any]]
HCP1065, HCP1065_FILE = "hcp1065", "ICBM152_adult.tt.gz"


def saved_chain(root: Location, transform: Transform) -> dict[str, Chain]:
    """Write a transform's fields into a store. Return the attribute `chain`, unless it has none."""
    for field in transform.fields:
        layout.put_field(root, field.digest(), field.vectors)
    return {"chain": [described(step) for step in transform.steps]} if transform.fields else {}


def saved_alignment(root: Location, transform: Transform) -> dict[str, Any]:
    """Write a transform's fields into a store. Return the attributes that `alignment_of` reads."""
    affine = transform.affine.tolist() if transform else None
    return {"alignment": affine} | saved_chain(root, transform)


def _matrix(values: Any) -> np.ndarray:
    matrix = np.array(values, float).reshape(4, 4)
    if not np.isfinite(matrix).all():
        raise ValueError("a matrix is not finite")
    return matrix


def _step(store: Contents, step: dict[str, Any]) -> Step:
    if "affine" in step:
        return _matrix(step["affine"])
    vectors = layout.open_field(store.place, step["field"]).read().reshape(*step["shape"], 3)
    field = Field(vectors, _matrix(step["grid"]), bool(step["inverted"]))
    if field.digest() != step["field"] or vectors.size == 0:
        raise damaged(store.place, "a displacement field is not the one that was stored")
    return field


def loaded(store: Contents, affine: Any, chain: Chain | None) -> Transform:
    try:
        steps = chain or ([] if affine is None else [{"affine": affine}])
        return Transform.of(*(_step(store, step) for step in steps))
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise damaged(store.place, f"a transform cannot be read ({error})") from error


def source_transform(store: Contents, source: dict[str, Any]) -> Transform:
    """The transform from the native coordinates of one of a store's `sources` to the store's."""
    return loaded(store, source["transform"], source.get("chain"))


def alignment_of(result: Contents) -> Transform:
    """The transform from a segmentation to its atlas, or from an atlas to that of its `--names`."""
    return loaded(result, result.attrs.get("alignment"), result.attrs.get("chain"))


def to_named(result: Contents) -> Transform:
    """The transform from a result's common space to the atlas that named it, or the identity.

    The common space is an atlas's own, and for a segmentation its atlas's. Where the names came by
    way of a study's atlas, this leads on to the atlas that named that one.
    """
    beyond = result.attrs.get("atlas_alignment", {})
    onward = loaded(result, beyond.get("alignment"), beyond.get("chain"))
    return alignment_of(result).then(onward) if result.kind == layout.ATLAS else onward


def to_hcp1065(result: Contents) -> Transform | None:
    """The transform from a result's common space to HCP1065's, or None if none is known."""
    if result.kind == layout.SEGMENTATION and "template" not in result.attrs:
        # Up to 1.1.0, a segmentation recorded only the path of its atlas.
        leads_there = str(result.attrs["parameters"].get("atlas")).endswith(HCP1065_FILE)
    else:
        leads_there = result.attrs.get("template") == HCP1065
    return to_named(result) if leads_there else None


def subject_transform(atlas: Contents, subject: dict[str, Any]) -> Transform:
    """The transform from the space of a subject's store to the atlas's."""
    matrix = atlas.array("transform", subject["folder"]).read()
    attributes = read_group(atlas.place / layout.SUBJECTS / subject["folder"]) or {}
    return loaded(
        atlas, None if np.array_equal(matrix, np.eye(4)) else matrix, attributes.get("chain")
    )
