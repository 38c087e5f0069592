"""The text with which a run over many subjects ends. It stays short however many there are."""

from collections.abc import Callable, Sequence
from typing import Any

from fcscale.progress import some
from fcscale_cli.application import Result
from fcscale_cli.summaries import table

_ROWS = 20
_REASONS = 3  # for one flag


def subject_table(
    header: Sequence[str], subjects: list[Result], row: Callable[[Result], Sequence[Any]]
) -> str:
    """A table of the subjects, or in a large cohort of the first that failed. It ends with a newline."""
    if len(subjects) > _ROWS:
        subjects = [subject for subject in subjects if subject["error"]][:_ROWS]
    return table([header, *map(row, subjects)]) + "\n" if subjects else ""


def _of_flag(flag: str, cases: list[Result]) -> list[str]:
    lines = [f"  {flag}: {case['subject']}: {case['reason']}." for case in cases[:_REASONS]]
    if others := [case["subject"] for case in cases[_REASONS:]]:
        lines.append(f"  {flag}: also {some(list(dict.fromkeys(others)))}.")
    return [*lines, f"    {cases[0]['advice']}"]


def quality_text(quality: Result, subjects: int) -> str:
    """Who is flagged, why, and what to do."""
    by_flag: dict[str, list[Result]] = {}
    for case in quality["flagged"]:
        by_flag.setdefault(case["flag"], []).append(case)
    count = len({case["subject"] for case in quality["flagged"]})
    verdict = f"{count:,} of {subjects:,} subjects flagged" if count else "no subject is flagged"
    lines = [f"Quality control: {verdict} ({quality['file']})."]
    lines += [line for flag, cases in by_flag.items() for line in _of_flag(flag, cases)]
    if count:
        lines.append("  A flag removes nobody from the tables; `stats --exclude-flagged` does.")
    if quality["left_out"]:
        lines.append(
            f"  Too few subjects to compare, so not checked: {', '.join(quality['left_out'])}."
        )
    if routine := quality["routine_notes"]:
        lines.append(
            f"  Routine notes, of a few points left out: {routine:,} of {subjects:,} subjects."
        )
    return "\n".join(lines)
