"""How a study grows: the client's share of each subject, many threads, and a thousand subjects by shards.

The subjects are random draws from a few real scans, `NAME.tck` beside `NAME_FA.nii.gz`. Their groups
are arbitrary, so nothing should be found.
"""

import argparse
import logging
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import psutil
from distributed import LocalCluster

from benchmarks.measuring import FCSCALE, Run, measure, print_table, verdict

MOST_CLIENT_SHARE, MOST_CPU_OF_THREADS, MOST_START_SECONDS, MOST_CLIENT_GB = 0.02, 1.5, 5, 1
MODEL = "--model", "FA ~ group + age"
SHARDS = 4
_UNTIL_TESTING = """
import os, sys, fcscale
from fcscale.statistics import analysis
analysis.permutation_tests = lambda *_: os._exit(0)
fcscale.stats(sys.argv[1], sys.argv[2], model=sys.argv[3])
"""


def write_subjects(scans: Path, folder: Path, count: int, streamlines: int) -> list[str]:
    """Write the subjects' tractograms, and return their rows of a table."""
    folder.mkdir()
    files, rng, rows = sorted(scans.glob("*.tck")), np.random.default_rng(0), {}
    for first, file in enumerate(files):
        lines = nib.streamlines.load(file).streamlines
        for number in range(first, count, len(files)):
            drawn = lines[np.sort(rng.choice(len(lines), streamlines, replace=False))]
            tractogram = nib.streamlines.Tractogram(drawn, affine_to_rasmm=np.eye(4))
            nib.streamlines.save(tractogram, path := folder / f"s{number:04}.tck")
            image = file.resolve().with_name(f"{file.stem}_FA.nii.gz")
            rows[number] = f"{path.stem},{path},{image},{'ab'[number % 2]},{rng.integers(20, 70)}"
    return [rows[number] for number in range(count)]


def table_of(folder: Path, rows: list[str]) -> Path:
    file = folder / f"table-{len(rows)}.csv"
    file.write_text("\n".join(["subject,path,map_FA,group,age", *rows]))
    return file


def _cluster_cpu() -> float:
    """The CPU seconds of this process, which holds the scheduler, and of its workers."""
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    return sum(sum(process.cpu_times()[:2]) for process in family)


def client_share(scans: Path, folder: Path) -> bool:
    rows, figures = write_subjects(scans, folder / "share", 112, 20_000), {}
    loopback: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, silence_logs=logging.ERROR, **loopback
    ) as local:
        for count in (8, 14, 112):  # the first run loads the workers' kernels
            words = "study", table_of(folder, rows[:count]), "-o", folder / f"share-{count}", *MODEL
            before, run = (
                _cluster_cpu(),
                measure(*FCSCALE, *words, "--scheduler", local.scheduler_address),
            )
            figures[count] = np.array([run.cpu_seconds, _cluster_cpu() - before])
    client, cluster = (figures[112] - figures[14]) / (112 - 14)
    print(f"Each further subject costs the client {client:.4f} s, and the cluster {cluster:.2f} s.")
    return verdict(
        "The client's share, %",
        100 * client / (client + cluster),
        100 * MOST_CLIENT_SHARE,
        at_most=True,
    )


def many_threads(scans: Path, folder: Path) -> bool:
    table = table_of(folder, write_subjects(scans, folder / "threads", 14, 20_000))
    few, many = (
        measure(*FCSCALE, "study", table, "-o", folder / f"threads-{n}", *MODEL, "--workers", n)
        for n in (2, 64)
    )
    print(f"2 threads take {few.cpu_seconds:.1f} s of CPU, and 64 take {many.cpu_seconds:.1f} s.")
    return verdict(
        "CPU of 64 threads, over 2",
        many.cpu_seconds / few.cpu_seconds,
        MOST_CPU_OF_THREADS,
        at_most=True,
    )


def _by_shards(table: Path, out: Path, atlas: Path) -> list[Any]:
    words = *FCSCALE, "study", table, "-o", out, "--atlas", atlas, *MODEL

    def shard(number: int) -> Run:
        return measure(*words, "--shard", f"{number}/{SHARDS}", "--workers", 1)

    with ThreadPoolExecutor(2) as pool:
        shards = list(pool.map(shard, range(1, SHARDS + 1)))
    last, sizes = (
        measure(*words),
        [file.stat().st_size for file in out.rglob("*") if file.is_file()],
    )
    figures = (
        sum(run.seconds for run in shards),
        max(run.peak_gb for run in shards),
        last.seconds,
        last.peak_gb,
    )
    megabytes = (out / "report.html").stat().st_size / 1e6
    return [*(f"{figure:.2f}" for figure in (*figures, sum(sizes) / 1e9, megabytes)), len(sizes)]


def thousand(scans: Path, folder: Path) -> bool:
    rows, atlas = write_subjects(scans, folder / "small", 1000, 2000), folder / "bundles"
    measure(*FCSCALE, "study", *scans.glob("*.tck"), "-o", atlas)
    runs = [
        [n, *_by_shards(table_of(folder, rows[:n]), folder / f"study-{n}", atlas)]
        for n in (100, 1000)
    ]
    print_table(
        ["subjects", "shards, s", "GB", "last job, s", "GB", "disk, GB", "report, MB", "files"],
        runs,
    )
    start = measure(
        sys.executable, "-c", _UNTIL_TESTING, folder / "study-1000", folder / "none", MODEL[1]
    )
    stats = measure(*FCSCALE, "stats", folder / "study-1000", "-o", folder / "stats", *MODEL)
    print(f"stats takes {stats.seconds:.0f} s.")
    starts = verdict("Seconds until stats tests", start.seconds, MOST_START_SECONDS, at_most=True)
    return (
        verdict("GB of stats, with its threads", stats.peak_gb, MOST_CLIENT_GB, at_most=True)
        and starts
    )


def main() -> None:
    parts = {part.__name__: part for part in (client_share, many_threads, thousand)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scans", type=Path)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--keep", type=Path, help="an empty folder in which to leave the studies")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        chosen = [parts[given.only]] if given.only else parts.values()
        met = [part(given.scans, (given.keep or Path(name)).resolve()) for part in chosen]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
