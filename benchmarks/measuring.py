"""Run a whole program, and watch its time and memory from outside."""

import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

FCSCALE = [sys.executable, "-m", "fcscale_cli.main"]
PROGRAMS = str(Path(__file__).with_name("programs.py"))
_POLL_SECONDS = 0.05
_POLLS_PER_CENSUS = 10  # finding the children is slow enough to disturb the timing


@dataclass
class Run:
    seconds: float
    cpu_seconds: float
    own_bytes: int  # the peak of the program's first process
    child_bytes: int  # the highest peak of any other
    children: int
    output: str

    @property
    def peak_gb(self) -> float:
        return max(self.own_bytes, self.child_bytes) / 1e9


def _watch(top: psutil.Process, peaks: dict[int, int], ended: threading.Event) -> None:
    polls, family = 0, [top]
    while not ended.wait(_POLL_SECONDS):
        polls += 1
        with suppress(psutil.Error):
            if polls % _POLLS_PER_CENSUS == 0:
                family = [top, *top.children(recursive=True)]
            for process in family:
                peaks[process.pid] = max(peaks.get(process.pid, 0), process.memory_info().rss)


def _children_cpu() -> float:
    times = psutil.Process().cpu_times()
    return times.children_user + times.children_system


def measure(*command: Any) -> Run:
    peaks: dict[int, int] = {}
    ended, cpu, start = threading.Event(), _children_cpu(), time.perf_counter()
    with tempfile.TemporaryFile("w+") as errors:
        process = subprocess.Popen(
            list(map(str, command)), stdout=subprocess.PIPE, stderr=errors, text=True
        )
        threading.Thread(
            target=_watch, args=(psutil.Process(process.pid), peaks, ended), daemon=True
        ).start()
        output = process.communicate()[0]
        seconds = time.perf_counter() - start
        ended.set()
        if process.returncode:
            errors.seek(0)
            sys.exit(f"{' '.join(map(str, command))} failed:\n{errors.read()[-2000:]}")
    own = peaks.pop(process.pid, 0)
    return Run(
        seconds, _children_cpu() - cpu, own, max(peaks.values(), default=0), len(peaks), output
    )


def typical(repeats: int, *command: Any) -> Run:
    """The median by time, after one run that fills the caches of kernels and files."""
    runs = [measure(*command) for _ in range(repeats + 1)][1:]
    return sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def verdict(name: str, ratio: float, target: float, at_most: bool = False) -> bool:
    met = ratio <= target if at_most else ratio >= target
    bound = "at most" if at_most else "at least"
    print(f"{name}: {ratio:.3g}, against {bound} {target:g}: {'met' if met else 'MISSED'}")
    return met
