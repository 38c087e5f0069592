"""`stats`: from the tables of a study to where its groups differ."""

from collections.abc import Iterable
from typing import TypedDict

import numpy as np

from fcscale.compute.engine import Engine
from fcscale.compute.resources import Resources
from fcscale.compute.session import started
from fcscale.errors import InputError
from fcscale.places.location import Location, PathLike, locations
from fcscale.places.outputs import new_file
from fcscale.progress import log
from fcscale.reports.findings import descriptions, viewer_files
from fcscale.reports.findings.page import FIGURES, PAGE, remove_figures, write_page
from fcscale.statistics import findings
from fcscale.statistics.analysis import Analysis, analysed, read_sample
from fcscale.statistics.findings import Finding
from fcscale.statistics.formula import term_name
from fcscale.statistics.measurements import TableFolder
from fcscale.statistics.settings import (
    BOTH,
    DEFAULT_MIN_COUNT,
    DEFAULT_MIN_SUBJECTS,
    DEFAULT_PERMUTATIONS,
    TFCE,
    Settings,
)
from fcscale.store.locking import exclusive

FILES = (*findings.FILES, PAGE, *viewer_files.FILES)


class StatsResult(TypedDict):
    path: str
    kind: str
    files: list[str]
    page: str
    model: str
    measure: str  # with several, joined by " + "
    test: str
    statistic: str  # "t" or "F"
    effect: str  # in words, such as "patient minus control"
    design: str  # "independent", or with repeated scans "between" or "within" people
    correction: str
    null: str
    decided_by: str  # the null distribution with the larger p, at the strongest result
    permutations: int
    seed: int
    subjects: int
    people: int
    families: int
    left_out: dict[str, str]  # each subject's reason
    flagged: dict[str, str]  # each subject's flags
    truncated: int
    nodes_tested: int
    bundles_tested: int
    untested: list[str]  # the bundles with no test
    findings: list[Finding]
    significant_means: list[Finding]
    methods: str
    warnings: list[str]


def _summary(folder: Location, analysis: Analysis, names: list[str]) -> StatsResult:
    settings, sample, design = analysis.settings, analysis.sample, analysis.design
    is_tested = np.any([np.isfinite(one.bundles.statistic) for one in analysis.comparisons], axis=0)
    return StatsResult(
        path=str(folder),
        kind="stats",
        files=[str(folder / name) for name in names],
        page=str(folder / PAGE),
        model=settings.formula.text,
        measure=" + ".join(data.measure for data in sample.measures),
        test=term_name(design.term),
        statistic=descriptions.statistic_name(design),
        effect=descriptions.effect_text(analysis),
        design=design.kind,
        correction=descriptions.correction_used(analysis),
        null=settings.null,
        decided_by=descriptions.Strongest.of(analysis).decided_by,
        permutations=settings.permutations,
        seed=settings.seed,
        subjects=len(design.scans),
        people=design.people,
        families=design.people if design.families is None else design.unit_count,
        left_out=sample.left_out,
        flagged=sample.flagged,
        truncated=sample.truncated,
        nodes_tested=int(analysis.is_tested.sum()) if analysis.has_nodes else 0,
        bundles_tested=int(is_tested.sum()),
        untested=analysis.untested,
        findings=analysis.findings,
        significant_means=analysis.significant_means,
        methods=descriptions.methods_text(analysis),
        warnings=analysis.warnings,
    )


def _earlier_results(folder: Location) -> list[str]:
    """The names of the results in a folder. The page is first, so it never outlasts its tables."""
    names = [name for name in (PAGE, *findings.FILES) if (folder / name).exists()]
    return names + list(filter(viewer_files.is_viewer_file, folder.names()))


def _check_output(folder: Location, force: bool) -> None:
    for place in (folder, folder / FIGURES):
        if place.exists() and not place.is_dir():
            raise InputError(f"{place}: is a file, where a folder must go. Choose another output.")
    for name in _earlier_results(folder):
        new_file(folder / name, force)


def _remove_results(folder: Location) -> None:
    for name in _earlier_results(folder):
        (folder / name).remove()
    remove_figures(folder / FIGURES)


def _write_results(folder: Location, analysis: Analysis) -> list[str]:
    """Write all of the results or none, so that the same command can follow a full disk."""
    _remove_results(folder)
    try:
        findings.write_tables(folder, analysis.comparisons, analysis.findings)
        for_viewers = viewer_files.write_viewer_files(folder, analysis)
        write_page(folder, analysis)
    except BaseException:
        _remove_results(folder)
        raise
    return [*findings.FILES, PAGE, *for_viewers]


def run_stats(
    engine: Engine,
    source: Location,
    folder: Location,
    settings: Settings,
    force: bool = True,
    participants: Location | None = None,
) -> StatsResult:
    """Test the tables in `source`, and write the results into `folder`, one run at a time."""
    sample = read_sample(TableFolder.open(source), settings, participants)
    page = new_file(folder / PAGE, force)
    with exclusive(page):
        _check_output(folder, force)  # another run may have ended since the first check
        for note in sample.designs[0].notes:
            log.info(note)
        for warning in sample.warnings:
            log.warning(warning)
        analysis = analysed(engine, sample, settings)
        for warning in analysis.warnings[len(sample.warnings) :]:
            log.warning(warning)
        if note := descriptions.lost_to_flips(analysis):
            log.info(note)
        return _summary(folder, analysis, _write_results(folder, analysis))


def stats(
    source: PathLike,
    output: PathLike,
    *,
    model: str,
    test: str | None = None,
    reference: str | None = None,
    person: str | None = None,
    correction: str = TFCE,
    permutations: int = DEFAULT_PERMUTATIONS,
    min_count: int = DEFAULT_MIN_COUNT,
    min_subjects: float = DEFAULT_MIN_SUBJECTS,
    exclude_flagged: bool = False,
    seed: int = 0,
    null: str = BOTH,
    family: str | None = None,
    pairwise: bool = False,
    select: str | Iterable[int | str] | None = None,
    participants: PathLike | None = None,
    force: bool = False,
    scheduler: str = "threads",
    workers: int | None = None,
    memory_limit: str | int | None = None,
) -> StatsResult:
    """Test a linear model at every node of every bundle, corrected over all of them.

    Parameters
    ----------
    source : path or URL
        A folder of tables, as `study`, `measure` or pyAFQ writes them.
    output : path or URL
        The folder for `findings.csv`, `findings.html`, the other tables and the figures.
    model : str
        A formula over the columns of `subjects.csv`, such as ``"FA ~ group + age"``. Its left side
        is a map, or ``length``, ``volume`` or ``count``. ``FA + MD`` are corrected together.
    test : str, optional
        The term to test. By default, the first.
    reference : str, optional
        The level that is subtracted. By default, the first in sorted order.
    person : str, optional
        The column that tells whose each scan is. By default, ``participant_id``.
    correction : {"tfce", "max", "fdr"}
        The correction for multiple comparisons.
    permutations : int
        How many to draw.
    min_count : int
        A subject's bundle with fewer streamlines counts as missing.
    min_subjects : float
        The share of the subjects, from 0 to 1, that must have a value for a node to be tested.
    exclude_flagged : bool
        Leave out the subjects that `qc.csv` flags.
    seed : int
        The seed of the permutations. It fixes the answer on any scheduler.
    null : {"both", "permute", "flip"}
        The null distribution. ``both`` keeps the larger p, and so allows for unequal variances.
    family : str, optional
        The column that tells who is related, as twins and siblings are.
    pairwise : bool
        Test every pair of the term's levels, corrected together.
    select : str or list, optional
        Test only these bundles: numbers, ranges, names, or patterns such as ``"left arcuate*"``.
    participants : path or URL, optional
        A table of covariates, as CSV, TSV or ``.xlsx``. Its cells replace those of `subjects.csv`.
    force : bool
        Replace the results of an earlier run.
    scheduler, workers, memory_limit
        Where the permutations run, as for `cluster`.

    Returns
    -------
    StatsResult
        The dict that ``--json`` prints. ``findings`` has the rows of `findings.csv`, ``effect``
        says what their sign means, and ``left_out`` names the subjects that were not used.

    Examples
    --------
    >>> from pathlib import Path
    >>> Path("tables").mkdir()
    >>> rows = [f"s{n},CST,0,{0.5 - 0.1 * (n % 2) + 0.001 * n}" for n in range(12)]
    >>> _ = Path("tables/nodes.csv").write_text("\\n".join(["subjectID,tractID,nodeID,FA", *rows]))
    >>> rows = [f"s{n},{'patient' if n % 2 else 'control'}" for n in range(12)]
    >>> _ = Path("tables/subjects.csv").write_text("\\n".join(["subjectID,group", *rows]))
    >>> result = fcscale.stats("tables", "results", model="FA ~ group")
    >>> result["effect"], [(one["tractID"], one["t"] < 0) for one in result["findings"]]
    ('patient minus control', [('CST', True)])
    """
    settings = Settings.checked(
        model,
        test=test,
        reference=reference,
        person=person,
        correction=correction,
        permutations=permutations,
        min_count=min_count,
        min_subjects=min_subjects,
        exclude_flagged=exclude_flagged,
        seed=seed,
        null=null,
        family=family,
        pairwise=pairwise,
        select=select,
    )
    resources = Resources.checked(scheduler, workers, memory_limit, "cpu")
    tables, folder = TableFolder.open(Location.of(source)), Location.of(output)
    table = None if participants is None else locations("participants", [participants])[0]
    _check_output(folder, force)
    with started(resources) as engine:
        return run_stats(engine, tables.place, folder, settings, force, table)
