"""`stats`: from the tables of a study to where its groups differ."""

from typing import TypedDict

from fcscale.compute.engine import Engine
from fcscale.compute.resources import Resources
from fcscale.compute.session import started
from fcscale.errors import InputError
from fcscale.places.location import Location, PathLike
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
    measure: str
    test: str
    statistic: str  # "t" or "F"
    effect: str  # in words, such as "patient minus control"
    design: str  # "independent", or with repeated scans "between" or "within" people
    correction: str
    permutations: int
    seed: int
    subjects: int
    people: int
    left_out: dict[str, str]  # each subject's reason
    flagged: dict[str, str]  # each subject's flags
    truncated: int
    nodes_tested: int
    bundles_tested: int
    findings: list[Finding]
    significant_means: list[Finding]
    methods: str
    warnings: list[str]


def _summary(folder: Location, analysis: Analysis, names: list[str]) -> StatsResult:
    settings, sample, design = analysis.settings, analysis.sample, analysis.sample.design
    return StatsResult(
        path=str(folder),
        kind="stats",
        files=[str(folder / name) for name in names],
        page=str(folder / PAGE),
        model=settings.formula.text,
        measure=sample.data.measure,
        test=term_name(design.term),
        statistic=descriptions.statistic_name(design),
        effect=descriptions.effect_text(design),
        design=design.kind,
        correction=descriptions.correction_used(analysis),
        permutations=settings.permutations,
        seed=settings.seed,
        subjects=len(design.scans),
        people=design.people,
        left_out=sample.left_out,
        flagged=sample.flagged,
        truncated=sample.truncated,
        nodes_tested=analysis.nodes.count if analysis.nodes else 0,
        bundles_tested=analysis.bundles.count,
        findings=analysis.findings,
        significant_means=analysis.significant_means,
        methods=descriptions.methods_text(analysis),
        warnings=sample.warnings,
    )


def _check_output(folder: Location, force: bool) -> None:
    for place in (folder, folder / FIGURES):
        if place.exists() and not place.is_dir():
            raise InputError(f"{place}: is a file, where a folder must go. Choose another output.")
    for name in FILES:
        if (folder / name).exists():
            new_file(folder / name, force)


def _remove_results(folder: Location) -> None:
    for name in (PAGE, *FILES):  # the page goes first, so it never describes another run's tables
        (folder / name).remove()
    remove_figures(folder / FIGURES)


def _write_results(folder: Location, analysis: Analysis) -> list[str]:
    """Write all of the results or none, so that the same command can follow a full disk."""
    _remove_results(folder)
    try:
        data = analysis.sample.data
        findings.write_tables(folder, data, analysis.nodes, analysis.bundles, analysis.findings)
        for_viewers = viewer_files.write_viewer_files(folder, analysis)
        write_page(folder, analysis)
    except BaseException:
        _remove_results(folder)
        raise
    return [*findings.FILES, PAGE, *for_viewers]


def run_stats(
    engine: Engine, source: Location, folder: Location, settings: Settings, force: bool = True
) -> StatsResult:
    """Test the tables in `source`, and write the results into `folder`, one run at a time."""
    sample = read_sample(TableFolder.open(source), settings)
    page = new_file(folder / PAGE, force)
    with exclusive(page):
        _check_output(folder, force)  # another run may have ended since the first check
        for note in sample.design.notes:
            log.info(note)
        for warning in sample.warnings:
            log.warning(warning)
        analysis = analysed(engine, sample, settings)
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
        is a map, or ``length``, ``volume`` or ``count``.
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
    )
    resources = Resources.checked(scheduler, workers, memory_limit, "cpu")
    tables, folder = TableFolder.open(Location.of(source)), Location.of(output)
    _check_output(folder, force)
    with started(resources) as engine:
        return run_stats(engine, tables.place, folder, settings, force)
