"""Time, memory and bytes moved on a local cluster, for tractograms of rising size."""

import argparse
import json
import sys
import tempfile

import numpy as np
import psutil

import fcscale
from benchmarks.measuring import FCSCALE, measure, print_table, verdict

WORKER_GB, CLIENT_GB = 2, 1
GROWTH = 1.2  # time may grow this much faster than the number of streamlines
HEADER = (
    "streamlines",
    "workers",
    "seconds",
    "in stages",
    "client, GB",
    "worker, GB",
    "moved, GB",
    "clusters",
)


def _loopback_bytes() -> int:
    counters = psutil.net_io_counters(pernic=True)
    return sum(counter.bytes_sent for name, counter in counters.items() if name.startswith("lo"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tractograms", nargs="+", help="the smallest first")
    rows, met, pace, stages = [], [], [], {}
    for file in parser.parse_args().tractograms:
        labels = fcscale.cluster(file).labels
        for workers in (1, 2):
            with tempfile.TemporaryDirectory() as folder:
                out, sent = f"{folder}/out.zarr", _loopback_bytes()
                flags = [
                    "--scheduler",
                    "local",
                    "--workers",
                    workers,
                    "--memory-limit",
                    f"{WORKER_GB}GB",
                ]
                run = measure(*FCSCALE, "cluster", file, "-o", out, "--json", *flags)
                moved, result = _loopback_bytes() - sent, json.loads(run.output)
                unequal = int(np.sum(labels != fcscale.open_store(out).labels))
            stages, name = result["timings"], f"{len(labels):,} on {workers}"
            sizes = (f"{size / 1e9:.2f}" for size in (run.own_bytes, run.child_bytes, moved))
            times = f"{run.seconds:.1f}", f"{sum(stages.values()):.1f}"
            rows.append([f"{len(labels):,}", workers, *times, *sizes, f"{result['clusters']:,}"])
            met += [
                verdict(f"{name}, labels unlike those on threads", unequal, 0, at_most=True),
                verdict(f"{name}, worker, GB", run.child_bytes / 1e9, WORKER_GB, at_most=True),
                verdict(f"{name}, client, GB", run.own_bytes / 1e9, CLIENT_GB, at_most=True),
                # One more process is multiprocessing's tracker.
                verdict(f"{name}, workers restarted", run.children - workers - 1, 0, at_most=True),
            ]
        pace.append(run.seconds / len(labels))
    print_table(HEADER, rows)
    print_table(["stage of the last run", "seconds"], stages.items())
    if pace[1:]:
        met.append(
            verdict(
                "time per streamline, last over last but one",
                pace[-1] / pace[-2],
                GROWTH,
                at_most=True,
            )
        )
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
