"""Task graphs, and the scheduler that runs them.

Dask is imported where it is used, so that a file can be read while that import runs. The package
always comes before its modules: a thread that imported one first would meet the other half way.
"""

from __future__ import annotations

import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial, wraps
from itertools import pairwise
from typing import TYPE_CHECKING, Any, ParamSpec

from fcscale import progress
from fcscale.errors import FcscaleError
from fcscale.kernels.backend import Backend, Cpu

if TYPE_CHECKING:
    from dask.delayed import Delayed

CHUNK_STREAMLINES = 32_768  # 8 MB: larger chunks are no faster, and smaller ones mean more files
GPU_CHUNK_STREAMLINES = 131_072  # a device needs more work at a time to be kept busy
_LARGEST_PARTITION = 128 << 20
_PARTITIONS_IN_MEMORY = 16  # leaves room for a shuffle's copies and for the centroids
_LONGEST_SPAN = 32  # chunks: bounds the work that a lost worker takes with it
Arguments = ParamSpec("Arguments")
GPU = "GPU"  # the Dask resource that marks a worker with a device


def _name(stage: str) -> str:
    return f"{stage.replace(' ', '_')}-{uuid.uuid4().hex}"


def partition_bytes_in(memory: int) -> int:
    return min(memory // _PARTITIONS_IN_MEMORY, _LARGEST_PARTITION)


def _same(value: Any) -> Any:
    return value


@contextmanager
def thread_pool(threads: int, name: str = "fcscale") -> Iterator[ThreadPoolExecutor | None]:
    """A pool of threads, or None for one. Its tasks end with the block, so none outlasts a lock."""
    pool = ThreadPoolExecutor(threads, name) if threads > 1 else None
    try:
        yield pool
    finally:
        if pool:
            pool.shutdown(cancel_futures=True)


class GpusLeftError(FcscaleError):
    """The last GPU worker has left a job that may go on without."""


def resuming_on_cpus(job: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """Make a job that keeps checkpoints go on with the CPU if its engine loses all GPU workers."""

    @wraps(job)
    def run(*arguments: Any, **keywords: Any) -> None:
        try:
            job(*arguments, **keywords)
        except GpusLeftError:
            progress.log.warning("The last GPU worker has left. Going on with the CPU.")
            on_cpus: Any = [one.on_cpus() if isinstance(one, Engine) else one for one in arguments]
            job(*on_cpus, **keywords)

    return run


@dataclass
class Engine:
    """Runs graphs on threads. `schedulers.DistributedEngine` runs the same graphs on workers."""

    workers: int
    memory: int  # bytes per worker, or on the smallest device if that is less
    backend: Backend = Cpu()
    device: str = "cpu"
    scheduler: str = "threads"
    pool: ThreadPoolExecutor | None = None  # with none, tasks run in the calling thread
    spare_threads: int = 0  # that it may add to its workers for a while
    stopped: threading.Event | None = None  # once it is set, the job ends with its running tasks
    gpu_share: float = 1  # of a worker's device, that a task with kernels holds

    @property
    def is_distributed(self) -> bool:
        return False

    @property
    def shares(self) -> int:
        """How many ways work is split. On `distributed`, two at least: more workers may yet join."""
        return max(self.workers, 2) if self.is_distributed else self.workers

    @property
    def partition_bytes(self) -> int:
        return partition_bytes_in(self.memory)

    @property
    def chunk_size(self) -> int:
        """Streamlines per chunk, unless the user says otherwise: a quarter of a partition at most."""
        most = GPU_CHUNK_STREAMLINES if self.device == "gpu" else CHUNK_STREAMLINES
        return min(most, 1 << (self.partition_bytes // 1024).bit_length() - 1)

    def describe(self) -> dict[str, Any]:
        return {"device": self.device, "scheduler": self.scheduler, "workers": self.workers}

    def spans(self, chunks: range, longest: int = _LONGEST_SPAN) -> list[range]:
        """Runs of chunks, a whole number of them for each worker. There is always at least one."""
        rounds = -(-len(chunks) // (self.shares * max(longest, 1)))
        count = max(1, min(len(chunks), rounds * self.shares))
        edges = [len(chunks) * part // count for part in range(count + 1)]
        return [chunks[begin:end] for begin, end in pairwise(edges)]

    def task(
        self, stage: str, function: Callable[..., Any], *needs: Any, gpu: bool = False
    ) -> Delayed:
        """A call of `function` on the results of other tasks.

        Bind all other arguments with `partial`, so that Dask does not search or hash them.
        """
        import dask

        marked = gpu and self.device == "gpu" and self.is_distributed
        with dask.annotate(resources={GPU: self.gpu_share}) if marked else nullcontext():
            name = _name(stage)
            return dask.delayed(function, name=name, traverse=False)(*needs, dask_key_name=name)

    def shared(self, value: Any) -> Delayed:
        """A value that many tasks need. It is sent once, and survives the loss of a worker."""
        return self.task("shared", partial(_same, value))

    def run(self, stage: str, tasks: Sequence[Delayed]) -> list[Any]:
        """Compute tasks, and return their results."""
        import dask
        import dask.local
        import dask.threaded

        graph: dict[Any, Any] = {}
        for task in tasks:
            graph.update(task.__dask_graph__())
        done = 0

        def count(*_: Any) -> None:
            nonlocal done
            done += 1
            self._advance(stage, done, len(graph))

        self._advance(stage, 0, len(graph))
        get = partial(dask.threaded.get, pool=self.pool) if self.pool else dask.local.get_sync
        keys = [task.key for task in tasks]
        return list(get(graph, keys, callbacks=[(None, None, None, count, None)]))

    def repeat(self, stage: str, function: Callable[[], Any], times: int) -> list[Any]:
        """Call a function so many times on this process's threads, with no graph."""
        futures = [self.pool.submit(function) for _ in range(times)] if self.pool else []
        results = []
        try:
            for call in range(times):
                results.append(futures[call].result() if futures else function())
                self._advance(stage, len(results), times)
        finally:  # after a failure, nothing may write on into a draft that is then removed
            wait([future for future in futures if not future.cancel()])
        return results

    def _advance(self, stage: str, done: int, total: int) -> None:
        if self.stopped and self.stopped.is_set():
            raise KeyboardInterrupt
        progress.advance(stage, done, total)

    def persisted(self, tasks: Sequence[Delayed]) -> list[Delayed]:
        """Tasks that workers start now, with their annotations, which a dataframe's graph drops."""
        return list(tasks)

    def run_whole(
        self, stage: str, job: Callable[[Engine, Any], Any], items: Sequence[Any]
    ) -> list[Any]:
        """Run a whole job in one task for each item. One that keeps killing its worker gives an exception."""
        return self.map(stage, partial(job, self.within_task()), items) if items else []

    def on_cpus(self) -> Engine:
        return replace(self, backend=Cpu(), device="cpu")

    def for_cohort(self) -> Engine:
        """The engine for work on many subjects, in which no core may idle for a GPU."""
        return self

    def within_task(self) -> Engine:
        """An engine for a whole job inside one task of this one."""
        return Engine(1, self.memory, self.backend, self.device, self.scheduler)

    @contextmanager
    def evened(self, tasks: int) -> Iterator[Engine]:
        """An engine for so many long tasks of one size, with spare threads that fill the last round.

        Nine tasks on eight cores then take an eighth longer than eight do, and not twice as long.
        """
        counts = range(self.workers, self.workers + self.spare_threads + 1)
        threads = next((n for n in counts if not 0 < tasks % n < self.workers), self.workers)
        if threads == self.workers:
            yield self
            return
        with thread_pool(threads) as pool:
            memory = self.memory * self.workers // threads
            yield replace(self, workers=threads, memory=memory, pool=pool, spare_threads=0)

    def each(
        self,
        stage: str,
        function: Callable[..., Any],
        items: Sequence[Any],
        *needs: Delayed,
        gpu: bool = False,
    ) -> list[Delayed]:
        """A task of function(item, *needs) for each item, which may itself be a task."""
        import dask

        return [
            self.task(stage, function, item, *needs, gpu=gpu)
            if dask.is_dask_collection(item)
            else self.task(stage, partial(function, item), *needs, gpu=gpu)
            for item in items
        ]

    def map(
        self,
        stage: str,
        function: Callable[..., Any],
        items: Sequence[Any],
        *needs: Delayed,
        gpu: bool = False,
    ) -> list[Any]:
        return self.run(stage, self.each(stage, function, items, *needs, gpu=gpu))

    def reduced(
        self, stage: str, tasks: Sequence[Delayed], combine: Callable[[Any, Any], Any]
    ) -> Delayed:
        """Combine results two at a time, in a tree. `combine` must not change its arguments."""
        while len(tasks) > 1:
            pairs = [tasks[begin : begin + 2] for begin in range(0, len(tasks), 2)]
            tasks = [
                self.task(f"{stage} sum", combine, *pair) if pair[1:] else pair[0] for pair in pairs
            ]
        return tasks[0]

    def fold(
        self,
        stage: str,
        function: Callable[..., Any],
        items: Sequence[Any],
        *needs: Delayed,
        combine: Callable[[Any, Any], Any],
        gpu: bool = False,
    ) -> Any:
        tasks = self.each(stage, function, items, *needs, gpu=gpu)
        return self.run(stage, [self.reduced(stage, tasks, combine)])[0]


def add_each(a: Sequence[Any], b: Sequence[Any]) -> list[Any]:
    """A `combine` for tasks that return several things that add."""
    return [x + y for x, y in zip(a, b, strict=True)]
