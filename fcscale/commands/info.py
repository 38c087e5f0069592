"""`info`: what a tractogram, a store or a cohort's folder holds."""

from typing import Any, Literal, Required, TypedDict, cast

from fcscale.ingestion.description import describe_tractogram
from fcscale.places.location import Location, PathLike
from fcscale.store.reading import Contents, looks_like_store


class TractogramInfo(TypedDict):
    path: str
    kind: Literal["tractogram"]
    format: str
    streamlines: int
    unusable: int  # with no point, or with a coordinate that is not finite
    points: int
    length_mm: dict[str, float] | None  # "min", "mean" and "max"
    box_mm: list[list[float]] | None  # the lowest and the highest corner, in RAS
    grid: dict[str, Any] | None  # "shape" and "affine"
    group_names: list[str]
    warnings: list[str]


class StoreInfo(TypedDict, total=False):
    """A store's attributes. `docs/reference/store.md` says which each kind has."""

    path: Required[str]
    kind: Required[Literal["streamlines", "clusters", "segmentation", "atlas"]]
    format_version: Required[int]
    complete: Required[bool]
    streamlines: Required[int]
    parameters: Required[dict[str, Any]]
    device: Required[str]
    scheduler: Required[str]
    workers: Required[int]
    timings: Required[dict[str, float]]  # seconds, by stage
    resumed: Required[list[str]]
    warnings: Required[list[str]]
    versions: Required[dict[str, str]]
    findings: dict[str, Any]
    sources: list[dict[str, Any]]
    mean_length_mm: float | None
    box_mm: list[list[float]] | None
    weights: str | None
    weights_files: list[str]
    transform_files: list[str]
    group_names: list[str]
    clusters: int
    kept: float
    noise: int
    placement: dict[str, Any] | None
    names: list[str]
    anatomy: list[str]
    thresholds_mm: list[float]
    alignment: list[list[float]] | None
    chain: list[dict[str, Any]] | None
    atlas_alignment: dict[str, Any]
    template: str | None
    whole_tracts: bool
    direction: str
    cohort: str
    subjects: list[dict[str, Any]]
    reach_mm: float
    name_shares: list[float]


class CohortInfo(TypedDict):
    path: str
    kind: Literal["cohort"]
    failed: int
    subjects: list[dict[str, Any]]  # the rows of cohort.csv


def describe_store(store: PathLike | Location) -> dict[str, Any]:
    contents = Contents(store)
    return {"path": str(contents.place)} | {
        key: value for key, value in contents.attrs.items() if key not in ("job", "recipe")
    }


def info(path: PathLike, *, space: str | None = None) -> TractogramInfo | StoreInfo | CohortInfo:
    """Describe a tractogram, a store, an atlas or a cohort.

    Parameters
    ----------
    path : path, URL or Store
        A tractogram, which is read whole; a store; a cohort's folder; or a study's, for its subjects.
    space : {"ras", "lps"}, optional
        The coordinate system of a VTK file that does not state its own.

    Returns
    -------
    TractogramInfo, StoreInfo or CohortInfo
        A dict, whose ``kind`` says which: a tractogram's figures, a store's attributes, or the rows
        of a cohort's table.

    Examples
    --------
    >>> simulated = fcscale.simulate("brain.tck", bundles=5)
    >>> found = fcscale.info("brain.tck")
    >>> found["kind"], found["streamlines"] == simulated["streamlines"]
    ('tractogram', True)
    >>> fcscale.info(fcscale.cluster("brain.tck"))["kind"]
    'clusters'
    """
    place = Location.of(path)
    if looks_like_store(place):
        return cast(StoreInfo, describe_store(place))
    from fcscale.results.manifest import is_cohort, read_manifest, summary
    from fcscale.results.opening import is_study_folder
    from fcscale.results.study_folder import StudyFolder

    if is_study_folder(place):
        place = StudyFolder(place).subjects
    if is_cohort(place):
        return cast(CohortInfo, summary(place, read_manifest(place)))
    return cast(TractogramInfo, describe_tractogram(place, space))
