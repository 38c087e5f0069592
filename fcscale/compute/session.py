"""From the user's options to a running engine."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from fcscale.compute import allocator, devices
from fcscale.compute.engine import Engine, thread_pool
from fcscale.compute.memory import BoundedEngine, monitored
from fcscale.compute.resources import LEAST_MEMORY, LOCAL, THREADS, Resources, cores, machine_memory
from fcscale.places.location import Location

_AMPLE_MEMORY = 2_000_000_000  # per worker; a subject of 10 million streamlines takes under half


@contextmanager
def _on_threads(workers: int, memory: int, given: Resources) -> Iterator[Engine]:
    with thread_pool(workers) as pool:
        if given.memory_limit is not None:
            with monitored(workers * memory) as monitor:
                yield BoundedEngine(workers, memory, pool=pool, monitor=monitor)
        else:
            may_add = given.workers is None and memory >= _AMPLE_MEMORY
            yield Engine(workers, memory, pool=pool, spare_threads=workers * may_add)


@contextmanager
def started(
    resources: Resources, reads: Sequence[Location] = (), writes: Location | None = None
) -> Iterator[Engine]:
    """An engine whose workers can reach these inputs and this output."""
    here = resources.scheduler in (THREADS, LOCAL)
    gpu = here and devices.use_local_gpus(resources.device)
    total = machine_memory()
    workers = resources.workers or max(
        1, min(cores(), total // (resources.memory_limit or LEAST_MEMORY))
    )
    memory = resources.memory_limit or max(total // workers, LEAST_MEMORY)
    if resources.scheduler == THREADS and not gpu:
        with _on_threads(workers, memory, resources) as engine:
            yield engine
        return

    from fcscale.compute import schedulers

    start = schedulers.on_gpus if gpu else schedulers.on_cpus
    with start(workers, memory) if here else schedulers.joined(resources.scheduler) as client:
        engine = schedulers.engine_on(client, resources, reads, writes)
        with allocator.kept_by_workers(client, engine.memory):
            yield engine


class Session(ExitStack):
    """One engine for a whole command, which starts when the first step needs it."""

    def __init__(self, resources: Resources) -> None:
        super().__init__()
        self._resources = resources
        self._engine: Engine | None = None

    def engine(self, reads: Sequence[Location] = (), writes: Location | None = None) -> Engine:
        if self._engine is None:
            self._engine = self.enter_context(started(self._resources, reads, writes))
        return self._engine
