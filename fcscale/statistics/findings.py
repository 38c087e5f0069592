"""Runs of significant nodes, and the tables of results."""

from collections.abc import Iterator
from typing import Any, NamedTuple, TypedDict

import numpy as np

from fcscale.formats.tables.delimited import write_csv
from fcscale.places.location import Location
from fcscale.statistics.design import Design
from fcscale.statistics.inference import Tests
from fcscale.statistics.measurements import Measurements
from fcscale.statistics.settings import ALPHA

NODE_TESTS, BUNDLE_TESTS, FINDINGS = FILES = ("node_tests.csv", "bundle_tests.csv", "findings.csv")
_FIGURES = ("n", "effect", "t", "p", "p_corrected", "map", "contrast")


class Finding(TypedDict):
    """A row of `findings.csv`. One of a whole bundle has no nodes."""

    tractID: str
    first_node: int | None
    last_node: int | None
    peak_node: int | None
    t: float
    p_corrected: float
    x: float | None
    y: float | None
    z: float | None
    map: str
    contrast: str


class ContrastTests(NamedTuple):
    """The tests of one measure and one contrast."""

    data: Measurements
    design: Design
    bundles: Tests
    nodes: Tests | None = None  # none if the measure is a whole bundle's

    @property
    def tests(self) -> Tests:
        """The tests that give the findings."""
        return self.nodes or self.bundles

    @property
    def key(self) -> tuple[str, str]:
        """The cells of the columns `map` and `contrast`."""
        return self.data.measure, self.design.contrast


def _runs(tests: Tests) -> Iterator[tuple[int, int, int]]:
    """The bundle, first node and last node of each run of significant nodes with one sign."""
    signs = np.where(tests.p_corrected < ALPHA, np.sign(tests.statistic), 0)
    for bundle in np.flatnonzero(signs.any(axis=1)).tolist():
        edges = np.flatnonzero(np.diff(signs[bundle], prepend=0, append=0)).tolist()
        for first, end in zip(edges, edges[1:], strict=False):
            if signs[bundle, first]:
                yield bundle, first, end - 1


def _ranked(
    comparison: ContrastTests, along_nodes: bool
) -> Iterator[tuple[tuple[float, ...], Finding]]:
    data, tests = comparison.data, comparison.tests if along_nodes else comparison.bundles
    positions = data.positions if along_nodes else None
    for bundle, first, last in _runs(tests):
        peak = first + int(np.abs(tests.statistic[bundle, first : last + 1]).argmax())
        place = np.full(3, np.nan) if positions is None else positions[bundle, peak]
        x, y, z = place.tolist() if np.isfinite(place).all() else (None, None, None)
        finding = Finding(
            tractID=data.tracts[bundle],
            first_node=first if along_nodes else None,
            last_node=last if along_nodes else None,
            peak_node=peak if along_nodes else None,
            t=float(tests.statistic[bundle, peak]),
            p_corrected=float(tests.p_corrected[bundle, peak]),
            x=x,
            y=y,
            z=z,
            map=data.measure,
            contrast=comparison.design.contrast,
        )
        yield (finding["p_corrected"], -abs(tests.z[bundle, peak]), -abs(finding["t"])), finding


def findings_of(comparisons: list[ContrastTests], along_nodes: bool) -> list[Finding]:
    """The findings, strongest first: by the peak's corrected p, and then by its uncorrected one."""
    ranked = [pair for comparison in comparisons for pair in _ranked(comparison, along_nodes)]
    return [finding for _, finding in sorted(ranked, key=lambda pair: pair[0])]


def _rows(comparison: ContrastTests, along_nodes: bool) -> Iterator[tuple[Any, ...]]:
    data, key = comparison.data, comparison.key
    if (tests := comparison.nodes if along_nodes else comparison.bundles) is None:
        return
    columns = (tests.n, tests.effect, tests.statistic, tests.p, tests.p_corrected)
    for bundle, tract in enumerate(data.tracts):
        for node, figures in enumerate(zip(*(c[bundle].tolist() for c in columns), strict=True)):
            if not along_nodes:
                yield tract, *figures, *key
            elif data.listed[bundle, node]:
                yield tract, node, *figures, *key


def write_tables(
    folder: Location, comparisons: list[ContrastTests], findings: list[Finding]
) -> None:
    node_rows = (row for comparison in comparisons for row in _rows(comparison, along_nodes=True))
    write_csv(folder / NODE_TESTS, ("tractID", "nodeID", *_FIGURES), node_rows)
    bundle_rows = (
        row for comparison in comparisons for row in _rows(comparison, along_nodes=False)
    )
    write_csv(folder / BUNDLE_TESTS, ("tractID", *_FIGURES), bundle_rows)
    write_csv(
        folder / FINDINGS, list(Finding.__annotations__), (list(f.values()) for f in findings)
    )
