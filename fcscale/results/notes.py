"""Many subjects' warnings as a few messages."""

import re
from collections import defaultdict
from collections.abc import Iterable

from fcscale.progress import some

_MOST_LISTED = 3  # of one kind; more are counted
_PARTICULARS = re.compile(r"\S*[/\\0-9]\S*")  # paths, and figures


def summarised(notes: Iterable[tuple[str, str]]) -> list[str]:
    """Summarise (subject, note) pairs. Notes that differ only in paths and figures are one kind."""
    kinds: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for subject, text in notes:
        kind = _PARTICULARS.sub("", re.sub(r"^.*?: ", "", text))
        kinds[kind][text].append(subject)
    messages = []
    for texts in kinds.values():
        if len(texts) <= _MOST_LISTED:
            messages += [f"{some(subjects)}: {text}" for text, subjects in texts.items()]
            continue
        subjects = list(dict.fromkeys(subject for names in texts.values() for subject in names))
        messages.append(
            f"{len(subjects):,} subjects ({some(subjects, 3)}), such as: {next(iter(texts))}"
        )
    return messages
