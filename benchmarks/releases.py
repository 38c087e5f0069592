"""An earlier release and this code, run in turn: their times, and whether their results agree."""

import argparse
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Sequence
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
import zarr

from benchmarks.measuring import Run, measure, print_table, verdict

ROOT = Path(__file__).resolve().parent.parent
CLUSTER_SPEED_UP, STUDY_SPEED_UP = 1.1, 1.2  # over 1.2.0
TABLES = ("bundles.csv", "nodes.csv", "subjects.csv")


def source_of(release: str, folder: Path) -> Path:
    """A folder as it is, or a git revision exported into `folder`."""
    if Path(release, "fcscale").is_dir():
        return Path(release).resolve()
    archive = subprocess.run(
        ["git", "-C", ROOT, "archive", release, "fcscale", "cli"],
        stdout=subprocess.PIPE,
        check=True,
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def run_from(source: Path, words: Sequence[str], out: Path) -> Run:
    shutil.rmtree(out, ignore_errors=True)
    os.sync()  # or this run would share the disk and the cores with the last one's writes
    environment = ["env", "-u", "PYTHONDONTWRITEBYTECODE", f"PYTHONPATH={source}:{source / 'cli'}"]
    return measure(*environment, sys.executable, "-P", "-m", "fcscale_cli.main", *words, "-o", out)


def unlike_labels(earlier: Path, current: Path) -> list[str]:
    """Every array of labels under the earlier output: the subjects' clusters, and their bundles."""
    names = [found.parent.relative_to(earlier) for found in earlier.glob("**/labels/zarr.json")]
    if not names:
        sys.exit(f"{earlier} holds no labels to compare.")
    return [
        str(name)
        for name in names
        if not (current / name).exists()
        or not np.array_equal(
            zarr.open_array(earlier / name)[:], zarr.open_array(current / name)[:]
        )
    ]


def unlike_tables(earlier: Path, current: Path) -> list[str]:
    """A table may gain columns. Those that it had must hold the same text."""
    unlike = []
    for name in TABLES:
        old, new = (
            pd.read_csv(out / name, dtype=str, na_filter=False) for out in (earlier, current)
        )
        unlike += [
            f"{column} of {name}" for column in old if not old[column].equals(new.get(column))
        ]
    return unlike


def _megabytes(out: Path) -> float:
    return sum(file.stat().st_size for file in out.rglob("*") if file.is_file()) / 1e6


def compare(earlier: Path, words: Sequence[str], folder: Path, repeats: int, target: float) -> bool:
    sources = {"earlier": earlier, "this code": ROOT}
    ending = ".zarr" if words[0] == "cluster" else ""
    outs = [folder / f"{words[0]}-{name}{ending}" for name in ("earlier", "current")]
    # The first turn fills the caches of kernels and files.
    turns = [
        [run_from(source, words, out) for source, out in zip(sources.values(), outs, strict=True)]
        for _ in range(repeats + 1)
    ][1:]
    rows = [
        [
            name,
            f"{median(run.seconds for run in runs):.2f}",
            f"{median(run.cpu_seconds for run in runs):.2f}",
            f"{max(run.peak_gb for run in runs):.2f}",
            f"{_megabytes(out):,.0f}",
        ]
        for name, runs, out in zip(sources, zip(*turns, strict=True), outs, strict=True)
    ]
    print_table([words[0], "seconds", "CPU seconds", "peak, GB", "output, MB"], rows)
    unlike = unlike_labels(*outs) + (unlike_tables(*outs) if words[0] == "study" else [])
    print(f"These differ: {', '.join(unlike)}." if unlike else "The results agree.")
    speed_up = median(old.seconds / new.seconds for old, new in turns)
    return verdict(f"{words[0]}, times as fast", speed_up, target) and not unlike


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", help="a git revision, or a folder that holds fcscale/ and cli/")
    parser.add_argument("--cluster", metavar="TRACTOGRAM", help="about a million streamlines")
    parser.add_argument("--study", metavar="FOLDER", help="a folder of subjects")
    parser.add_argument("--map", metavar="NAME=TEMPLATE", help="as for `fcscale study`")
    parser.add_argument("--names", default="hcp1065", help="as for `fcscale study`")
    parser.add_argument("--repeats", type=int, help="turns; by default 9 of cluster and 3 of study")
    given = parser.parse_args()
    if not given.cluster and not given.study:
        parser.error("give --cluster or --study")
    met = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        earlier = source_of(given.release, folder / "source")
        if given.cluster:
            words = ["cluster", given.cluster]
            met.append(compare(earlier, words, folder, given.repeats or 9, CLUSTER_SPEED_UP))
        if given.study:
            words = ["study", given.study, "--names", given.names]
            words += ["--map", given.map] if given.map else []
            met.append(compare(earlier, words, folder, given.repeats or 3, STUDY_SPEED_UP))
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
