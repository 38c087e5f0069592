"""How the inertia of Step 1 falls with K, for each of the five points."""

from functools import partial
from typing import Any

import numpy as np

from fcscale.compute.engine import Engine, add_each
from fcscale.errors import InputError
from fcscale.kernels.backend import Cpu
from fcscale.kernels.search.voronoi import Voronoi, label_points
from fcscale.kernels.streamlines.geometry import MARKED
from fcscale.methods.ffclust.points import fit_codebook, histograms
from fcscale.methods.parameters import Parameters
from fcscale.places.location import Location
from fcscale.store.layout import Rows

KS = (10, 25, 50, 100, 150, 200, 250, 300, 350, 400, 450, 500)
_TRIALS = 6  # for each first codeword: slower than Step 1's one, for a smoother curve
_FINEST = 16  # cells are up to this many times finer than Step 1's, for a small input
_ENOUGH_CELLS = 20 * KS[-1]


def _span_inertia(rows: Rows, span: range, codebooks: list[list[np.ndarray]]) -> list[np.ndarray]:
    inertia = np.zeros((len(codebooks), len(MARKED)))
    for lines, usable in rows.each(span):
        lines = lines[usable]
        points = lines[:, MARKED]
        for row, five in enumerate(codebooks):
            codewords, bounds = np.concatenate(five), np.cumsum([0, *map(len, five)])
            labels = label_points([Voronoi(words, len(lines)) for words in five], lines)
            offsets = points - np.take(codewords, labels + bounds[:-1], axis=0)
            inertia[row] += np.square(offsets).sum(axis=0, dtype=np.float64).sum(axis=1)
    return [inertia]


def knee(ks: np.ndarray, inertia: np.ndarray) -> int:
    """The K at which the curve lies farthest under the line between its ends."""
    chord = np.interp(ks, ks[[0, -1]], inertia[[0, -1]])
    return int(ks[np.argmax(chord - inertia)])


def draw(result: dict[str, Any], file: Location) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots(subplot_kw={"xlabel": "K", "ylabel": "inertia (mm²)"})
    for point, curve, k in zip(
        result["points"], result["inertia"], result["suggested_k"], strict=True
    ):
        [line] = axes.plot(result["k"], curve, ".-", label=f"point {point}: K = {k}")
        axes.plot(
            k,
            curve[result["k"].index(k)],
            "o",
            color=line.get_color(),
            fillstyle="none",
            markersize=11,
        )
    axes.legend()
    with file.writing() as stream:
        figure.savefig(stream, format=file.name.rpartition(".")[2].lower(), dpi=150)


def curves_of(engine: Engine, rows: Rows, parameters: Parameters, subject: str) -> dict[str, Any]:
    cell_mm = parameters.threshold / 2
    counted = histograms(engine, rows, cell_mm, blind=False)
    if len(counted[0].keys) == 0:
        raise InputError(f"{subject}: has no streamlines, so there is no curve to draw.")
    while len(counted[2].keys) < _ENOUGH_CELLS and cell_mm > parameters.threshold / 2 / _FINEST:
        cell_mm /= 2
        counted = histograms(engine, rows, cell_mm, blind=False)
    jobs = [(counted[mark], k, mark) for k in KS for mark in range(len(MARKED))]
    fitted = engine.map(
        "codebooks", partial(fit_codebook, Cpu(), parameters, cell_mm, trials=_TRIALS), jobs
    )
    codebooks = engine.shared(
        [fitted[first : first + len(MARKED)] for first in range(0, len(jobs), len(MARKED))]
    )
    spans = engine.spans(rows.chunks)
    [inertia] = engine.fold(
        "inertia", partial(_span_inertia, rows), spans, codebooks, combine=add_each
    )
    curves = inertia.T
    # The fall from very few codewords is always steep, and would pull the knee to the start.
    start = KS.index(50)
    suggested = [knee(np.array(KS[start:]), curve[start:]) for curve in curves + curves[::-1]]
    return {
        "k": list(KS),
        "points": list(MARKED),
        "inertia": curves.tolist(),
        "suggested_k": suggested,
    }
