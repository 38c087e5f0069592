"""`findings.html`, and each finding's figure as a file."""

import re
from typing import Any

import jinja2
import numpy as np

from fcscale.places.location import Location
from fcscale.progress import advance
from fcscale.reports.findings import descriptions
from fcscale.reports.findings.figures import figure
from fcscale.reports.templates import templates
from fcscale.statistics.analysis import Analysis
from fcscale.statistics.formula import term_name
from fcscale.statistics.settings import ALPHA

PAGE, FIGURES = "findings.html", "finding_figures"
MOST_SHOWN = 200  # findings on the page; the tables and the folder of figures have all
FIGURE_NAME = re.compile(r"[0-9]{3,}_[A-Za-z0-9_-]*\.svg")
_MOST_OUTLINES, _OUTLINE_POINTS, _MOST_POINTS = 2000, 12, 200


def _thinned(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _scene(analysis: Analysis) -> dict[str, Any] | None:
    """The viewer's data: every bundle's outline, and those with findings node by node."""
    data, findings = analysis.sample.measures[0], analysis.findings[:MOST_SHOWN]
    if data.positions is None or not analysis.has_nodes or not findings:
        return None
    known = np.isfinite(data.positions).all(axis=2)
    placed = np.flatnonzero(known.any(axis=1))
    outlines = [
        data.positions[placed_bundle, known[placed_bundle]]
        for placed_bundle in placed[_thinned(len(placed), _MOST_OUTLINES)]
    ]
    bundles, shown = {}, []
    for finding in findings:
        comparison, bundle = analysis.comparison_of(finding), data.tracts.index(finding["tractID"])
        nodes, tests = np.flatnonzero(known[bundle]), comparison.tests
        nodes = nodes[_thinned(len(nodes), _MOST_POINTS)]
        shown.append(key := f"{bundle} {comparison.key}")
        bundles[key] = {
            "points": data.positions[bundle, nodes].round(1).tolist(),
            "values": np.nan_to_num(tests.statistic[bundle, nodes]).round(2).tolist(),
            "significant": (tests.p_corrected[bundle, nodes] < ALPHA).astype(int).tolist(),
        }
    return {
        "outlines": [
            line[_thinned(len(line), _OUTLINE_POINTS)].round().astype(int).tolist()
            for line in outlines
        ],
        "bundles": bundles,
        "shown": shown,
        "limit": float(f"{max(abs(finding['t']) for finding in analysis.findings):.2g}"),
    }


def _nearest_miss(analysis: Analysis) -> dict[str, Any]:
    comparison, bundle, node = descriptions.Strongest.of(analysis)
    where = descriptions.bundle_title(comparison.data.tracts[bundle])
    return {
        "where": f"{where}, node {node}" if analysis.has_nodes else where,
        "p": comparison.tests.p_corrected[bundle, node],
    }


def _write_figures(
    folder: Location, analysis: Analysis, template: jinja2.Template
) -> list[tuple[str, str]]:
    """Write each finding's figure, and return the name and SVG of those that the page shows."""
    findings, shown = analysis.findings, []
    if findings:
        folder.make_dir()
    for number, finding in enumerate(findings, 1):
        stem = re.sub(r"[^A-Za-z0-9-]+", "_", finding["tractID"])[:80]
        name = f"{number:03}_{stem}.svg"
        drawing = template.render(figure(analysis, finding))
        (folder / name).write(drawing.encode())
        if number <= MOST_SHOWN:
            shown.append((name, drawing))
        advance("figures", number, len(findings))
    return shown


def write_page(folder: Location, analysis: Analysis) -> None:
    drawings = _write_figures(folder / FIGURES, analysis, templates().get_template("finding.svg"))
    design = analysis.design
    text = (
        templates()
        .get_template("findings.html")
        .render(
            analysis=analysis,
            sample=analysis.sample,
            design=design,
            term=term_name(design.term),
            descriptions=descriptions,
            statistic=descriptions.statistic_name(design),
            drawings=drawings,
            figures=FIGURES,
            most=MOST_SHOWN,
            alpha=ALPHA,
            miss=_nearest_miss(analysis),
            scene=_scene(analysis),
        )
    )
    (folder / PAGE).write(text.encode("utf-8", "backslashreplace"))
