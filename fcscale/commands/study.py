"""`study`: from a folder of tractograms to tables, their quality control and a finding."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict, cast

from fcscale.atlases.building import Plan
from fcscale.atlases.reference import for_names
from fcscale.cohorts.batch import Batch
from fcscale.cohorts.clustering import Clustering
from fcscale.cohorts.details import levels_of
from fcscale.cohorts.disk import Tables, estimate_disk
from fcscale.cohorts.fixed_atlas import atlas_batch
from fcscale.cohorts.folder import preview, run_batch
from fcscale.cohorts.measuring import MeasureOptions
from fcscale.cohorts.preflight import check_inputs, everyone_of
from fcscale.cohorts.segmented.importing import Importing, segmented_batch
from fcscale.cohorts.segmenting import Segmenting
from fcscale.cohorts.study_folder import StudyFolder
from fcscale.cohorts.subject import Subject
from fcscale.cohorts.subjects import find_subjects
from fcscale.commands._study_steps import Steps
from fcscale.compute.resources import Resources
from fcscale.errors import FcscaleError, InputError
from fcscale.ingestion.sources import checked_chunk_size, checked_space
from fcscale.methods.parameters import Parameters
from fcscale.places.location import Location, PathLike, is_path
from fcscale.results.direction import ANATOMICAL, CENTROID
from fcscale.results.manifest import DONE, FAILED
from fcscale.results.opening import Result, open_result
from fcscale.results.selection import checked_selection
from fcscale.spaces.options import TransformFiles
from fcscale.store.locking import exclusive
from fcscale.tractometry import files
from fcscale.tractometry.quality.control import QualityResult
from fcscale.tractometry.settings import DEFAULT_NODES, EQUAL, RESAMPLE, Settings
from fcscale.tractometry.writing import MeasureResult, advise_on_size

if TYPE_CHECKING:
    from fcscale.commands.stats import StatsResult

BUNDLES = 800


class StudyResult(TypedDict):
    path: str
    kind: str
    atlas: str | None  # that it built
    tracts: str | None  # the folder of the whole tracts' tables
    tables: list[str]
    report: str
    bundles: int
    named: int
    kept: float
    maps: list[str]
    failed: int
    subjects: list[dict[str, Any]]  # the rows of `cohort.csv`, with `placement` and `qc_flags`
    qc: QualityResult
    redone: list[str]
    stats: NotRequired["StatsResult"]


def _refuse_given(why: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(f"--{name.replace('_', '-')} {why}. Leave it out.")


def _bundle_count(batch: Batch) -> int:
    """Of a study that builds no atlas."""
    job = batch.job
    return len(
        job.segmenter.reference.atlas.names
        if isinstance(job, Segmenting)
        else cast(Importing, job).names
    )


def _check_model(
    options: dict[str, Any], subjects: list[Subject], measuring: MeasureOptions
) -> None:
    from fcscale.statistics.analysis import check_analysis  # these are slow to import
    from fcscale.statistics.settings import Settings

    columns = {subject.name: subject.details.columns for subject in subjects}
    levels = levels_of(subject.details for subject in subjects)
    check_analysis(Settings.checked(**options), columns, measuring.map_names(subjects), levels)


def _outcomes(
    done: dict[str, Any], result: Result, measured: MeasureResult
) -> list[dict[str, Any]]:
    """For each subject, what all steps say of it."""
    placements = {subject.name: subject.placement() for subject in result.subjects}
    measures = {row["subject"]: row for row in measured["subjects"]}
    rows = []
    for row in done["subjects"]:
        own = measures.get(row["subject"])
        error = row["error"] or (own["error"] if own else "")
        outcome = {"status": FAILED if error else DONE, "error": error}
        quality = {
            "placement": placements.get(row["subject"]),
            "qc_flags": own["flags"] if own else [],
        }
        rows.append(row | outcome | quality)
    return rows


def _summary(
    folder: StudyFolder,
    sources: list[Location],
    done: dict[str, Any],
    measured: MeasureResult,
    redone: list[str],
) -> StudyResult:
    result = open_result(sources[0])
    subjects, names = _outcomes(done, result, measured), result.names()
    stores = [
        subject.result.attrs for subject in result.subjects[: None if result.is_cohort else 1]
    ]
    total = sum(own["streamlines"] for own in stores)
    return StudyResult(
        path=str(folder.place),
        kind="study",
        atlas=None if result.is_cohort else str(folder.atlas),
        tracts=str(folder.tracts) if sources[1:] else None,
        tables=measured["files"],
        report=str(folder.report),
        bundles=len(names),
        named=sum(bool(name) and name != f"bundle_{at}" for at, name in enumerate(names)),
        kept=sum(own["kept"] * (own["streamlines"] / max(total, 1)) for own in stores),
        maps=measured["maps"],
        failed=sum(subject["status"] == FAILED for subject in subjects),
        subjects=subjects,
        qc=measured["qc"],
        redone=redone,
    )


def study(
    inputs: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    map: str | Sequence[str] | Mapping[str, PathLike] | None = None,
    names: PathLike | None = None,
    model: str | None = None,
    participants: PathLike | None = None,
    atlas: PathLike | None = None,
    segmented: bool = False,
    atlas_space: str | None = None,
    register_to: PathLike | None = None,
    atlas_transform: PathLike | None = None,
    bundles: int = BUNDLES,
    reach: float | None = None,
    threshold: float | None = None,
    nodes: int = DEFAULT_NODES,
    profile: str = RESAMPLE,
    direction: str | None = None,
    weighting: str = EQUAL,
    valid: str | Sequence[str] | Mapping[str, tuple[float, float]] | None = None,
    regions: PathLike | None = None,
    region_names: PathLike | None = None,
    format: str = files.CSV,
    test: str | None = None,
    reference: str | None = None,
    person: str | None = None,
    correction: str | None = None,
    permutations: int | None = None,
    min_count: int | None = None,
    min_subjects: float | None = None,
    exclude_flagged: bool = False,
    seed: int | None = None,
    null: str | None = None,
    family: str | None = None,
    pairwise: bool = False,
    select: str | Iterable[int | str] | None = None,
    prune: bool = False,
    dry_run: bool = False,
    match: str | None = None,
    add: bool = False,
    transform: PathLike | Sequence[PathLike] | None = None,
    convention: str | None = None,
    invert: bool = False,
    moving: PathLike | None = None,
    fixed: PathLike | None = None,
    space: str | None = None,
    force: bool = False,
    chunk_size: int | None = None,
    device: str = "auto",
    scheduler: str = "threads",
    workers: int | None = None,
    memory_limit: str | int | None = None,
) -> StudyResult:
    """Go from tractograms to tables of the same bundles in every subject, and to a finding.

    It runs `cohort`, `atlas --warp --bundles`, `measure` and `report`, and with a model `stats`. All
    inputs are checked before any work, and a second run does only what has changed.

    Parameters
    ----------
    inputs : path or list
        Tractograms, folders of them, or a table of subjects.
    output : path
        The folder for the stores, the tables and the report.
    map, nodes, profile, weighting, valid, regions, region_names, format
        As for `measure`.
    direction : {"centroid", "anatomical"}, optional
        As for `measure`. By default "centroid", and with `segmented` "anatomical".
    names : path or "hcp1065", optional
        An atlas that names the bundles. Its whole tracts are measured too, into `tracts/`.
    model : str, optional
        A formula for `stats`, such as ``"FA ~ group + age"``.
    test, reference, person, correction, permutations, min_count, min_subjects, exclude_flagged, seed
        As for `stats`. They need a `model`.
    null, family, pairwise, select
        Likewise.
    atlas : path or "hcp1065", optional
        Measure by this fixed atlas, or by an earlier study's, and build none.
    segmented : bool
        The subjects' bundles exist already: a folder of files for each, or a TRX with groups.
    atlas_space, register_to, atlas_transform, bundles, reach
        As for `atlas`.
    threshold : float, optional
        That of each subject's clustering, in mm.
    prune : bool
        At the end, remove the resampled streamlines, which are nearly all of the study's disk.
    dry_run : bool
        Only check the inputs. The result is then that of `cohort`, with the `disk` that is needed.
    participants, match, add, transform, convention, invert, moving, fixed, space, chunk_size
        As for `cohort`.
    force : bool
        Do everything anew.
    device, scheduler, workers, memory_limit
        Where it runs, as for `cluster`.

    Returns
    -------
    StudyResult
        A subject that fails raises nothing: `failed` counts them, and `subjects` has each one's
        `error`. `qc` has the flags, `stats` the findings, and `redone` the steps that ran.

    Examples
    --------
    >>> for seed in (1, 2):
    ...     _ = fcscale.simulate(f"scans/sub-{seed}.tck", bundles=5, seed=seed)
    >>> result = fcscale.study("scans", "results", bundles=5)
    >>> result["redone"], fcscale.study("scans", "results", bundles=5)["redone"]
    (['cohort', 'atlas', 'measure', 'report'], [])
    """
    direction = (ANATOMICAL if segmented else CENTROID) if direction is None else direction
    settings = Settings.checked(nodes, profile, direction, weighting, valid)
    measuring = MeasureOptions.checked(map, settings, regions, region_names, format)
    testing: dict[str, Any] = {"test": test, "reference": reference, "person": person, "seed": seed}
    testing |= {"correction": correction, "permutations": permutations, "min_count": min_count}
    testing |= {"min_subjects": min_subjects, "exclude_flagged": exclude_flagged}
    testing |= {
        "null": null,
        "family": family,
        "pairwise": pairwise,
        "select": checked_selection(select),
    }
    if model is None:
        _refuse_given("applies only to --model", **testing)
    testing = {"model": model} | {key: own for key, own in testing.items() if own is not None}
    resources = Resources.checked(scheduler, workers, memory_limit, device)
    chunk_size, space = checked_chunk_size(chunk_size), checked_space(space)
    moves = TransformFiles.checked(transform, convention, invert, moving, fixed)
    given: Any = [inputs] if is_path(inputs) else inputs
    folder, places = StudyFolder(Location.of(output)), [Location.of(path) for path in given]

    axes: dict[str, Any] = {
        "atlas_space": atlas_space,
        "register_to": register_to,
        "atlas_transform": atlas_transform,
    }
    building = {
        "names": names,
        "bundles": bundles != BUNDLES or None,
        "reach": reach,
        "threshold": threshold,
    }
    plan = None
    if segmented:
        _refuse_given(
            "does not apply to --segmented, whose bundles exist", atlas=atlas, **axes, **building
        )
    elif atlas is not None:
        _refuse_given("does not apply to --atlas, which builds no bundles", **building)
    else:
        plan = Plan.checked(warp=True, bundles=bundles, names=for_names(names, **axes), reach=reach)
        job = Clustering(Parameters.checked(threshold=threshold), chunk_size)
    named = plan and plan.names
    own_inputs = [participants, region_names, *(named.inputs() if named else ())]
    protected = places + [Location.of(path) for path in own_inputs if path]
    folder.check(protected, force, measuring.format, named is not None, regions is not None)
    subjects = find_subjects(
        places,
        folder.subjects,
        moves,
        match=match,
        add=add,
        results=folder.place,
        participants=participants,
        segmented=segmented,
    )
    if segmented:
        batch = segmented_batch(folder.subjects, subjects, add, chunk_size, force, space)
    elif atlas is not None:
        batch = atlas_batch(
            folder.subjects, atlas, chunk_size=chunk_size, force=force, space=space, **axes
        )
    else:
        batch = Batch(folder.subjects, job, force, space, is_study=True)

    everyone = everyone_of(batch, subjects, add)
    check_inputs(batch, subjects, measuring.templates, add)
    maps = measuring.check(everyone)
    if model is not None:
        from fcscale.commands.stats import FILES

        _check_model(testing, everyone, measuring)
        folder.check_stats(FILES, force)
    count = plan.bundles if plan and plan.bundles else _bundle_count(batch)
    advise_on_size(measuring.format, len(everyone) * count * settings.nodes, len(maps))
    if dry_run:
        count += len(named.atlas.names) if named else 0
        tables = Tables(count, settings.nodes, len(maps), measuring.format, plan is not None)
        disk = estimate_disk(batch, subjects, resources, tables)
        return preview(batch, subjects, add) | {"disk": disk}  # type: ignore[return-value]

    compute = {"scheduler": scheduler, "workers": workers, "memory_limit": memory_limit}
    steps = Steps(folder, subjects, resources, compute, force)
    sources = (
        [folder.subjects] if plan is None else [folder.atlas] + [folder.tract_atlas] * bool(named)
    )
    folder.claim()
    with exclusive(folder.report):
        done = run_batch(batch, subjects, resources, add)
        if (count := len(done["subjects"]) - done["failed"]) == 0:
            raise FcscaleError(f"{folder.subjects}: no subject is done, so there is no study.")
        ran = {"cohort": done["unchanged"] < count}
        ran["atlas"] = plan is not None and steps.update_atlas(plan, chunk_size)
        tables_before = folder.table_marks()
        measured = steps.update_tables(sources, measuring)
        ran["measure"] = measured["unchanged"] < count - measured["failed"]
        ran["report"] = steps.update_report()
        steps.prune_streamlines() if prune else steps.restore_streamlines()
        if model is not None:
            findings, ran["stats"] = steps.update_stats(testing)
        elif folder.table_marks() != tables_before:
            steps.warn_of_outdated_stats()
    result = _summary(folder, sources, done, measured, [step for step in ran if ran[step]])
    return result if model is None else result | {"stats": findings}
