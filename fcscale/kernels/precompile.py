"""Make the kernels of FFClust's later steps ready while the first steps run.

numba compiles one function at a time in a process, so a second process compiles them. The two meet
through the cache on disk. On two cores, a first run on a million streamlines takes 17 s instead of 22.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numba.core import event

from fcscale.kernels.clustering import tallies
from fcscale.kernels.clustering.graph import components
from fcscale.kernels.clustering.pairing import merge_pairs
from fcscale.kernels.search import tree, warm_start
from fcscale.kernels.streamlines.geometry import POINTS, canonical, match_references, planar


def compile_last_first() -> None:
    """Compile the later kernels in reverse, so that the two processes meet in at most one."""
    lines, matches = np.zeros((4, POINTS, 3), np.float32), np.zeros(4, np.int32)
    canonical(lines)
    merge_pairs(lines, np.ones(4, np.int64), np.zeros((0, 2), np.int64), np.float32(1), 1)
    index = tree.build(lines)
    match_references(lines, matches, index.lines)
    components(4, np.zeros((0, 2), np.int32))
    tree.close_pairs(index, 1, 100)
    warm_start.nearest(index, lines, 1, np.ones(4, bool), matches)
    tallies.clusters_of(tallies.no_tallies(1))


def load_for_client() -> None:
    """Load, or compile, the few kernels of FFClust that a cluster's client runs itself."""
    lines, matches = np.zeros((4, POINTS, 3), np.float32), np.zeros(4, np.int32)
    sums = tallies.no_tallies(1)
    clusters = tallies.clusters_of(
        tallies.add_some(sums, [tallies.SomeTallies(np.arange(1), sums)])
    )
    tallies.merged(clusters, matches[:1])
    match_references(canonical(lines), matches, planar(lines))
    components(4, np.zeros((0, 2), np.int32))


class _Helper(event.Listener):
    started = False
    process: subprocess.Popen[bytes] | None = None

    def on_start(self, _: Any) -> None:
        if not self.started:
            self.started = True
            # With -P and this path, it imports the same modules, and none from the working folder.
            paths = os.pathsep.join(filter(None, sys.path))
            with suppress(OSError):  # it only saves time
                self.process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    env=os.environ | {"PYTHONPATH": paths},
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )

    def on_end(self, _: Any) -> None:
        pass


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Start the second process only if this one has to compile, and end it with the block."""
    helper = _Helper()
    # A program that embeds Python may name itself as the interpreter.
    helper.started = not os.path.basename(sys.executable or "").lower().startswith("python")
    try:
        with event.install_listener("numba:compile", helper):
            yield
    finally:
        if helper.process:
            helper.process.kill()
            helper.process.wait()


if __name__ == "__main__":
    compile_last_first()
