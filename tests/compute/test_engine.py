"""The order in which threads start tasks, and the threads that an engine may add."""

from functools import partial
from threading import Barrier

import pytest

from fcscale.compute import session
from fcscale.compute.engine import Engine
from fcscale.compute.resources import Resources


@pytest.mark.parametrize(
    ("tasks", "workers", "spare", "threads"),
    [(7, 2, 2, 4), (9, 8, 8, 9), (50, 8, 8, 10), (8, 4, 4, 4), (3, 8, 8, 8), (7, 2, 0, 2)],
)
def test_spare_threads_fill_the_last_round_and_share_the_memory(tasks, workers, spare, threads):
    with Engine(workers, 10**9, spare_threads=spare).evened(tasks) as evened:
        assert evened.workers == threads
        assert evened.memory * threads == pytest.approx(10**9 * workers)
        if threads > workers:
            together = partial(Barrier(threads).wait, 60)
            assert sorted(evened.map("all", lambda _: together(), range(threads))) == [
                *range(threads)
            ]


@pytest.mark.parametrize(
    ("given", "gigabytes", "spare"),
    [({}, 16, 2), ({}, 2, 0), ({"workers": 2}, 16, 0), ({"memory_limit": 4 * 10**9}, 16, 0)],
)
def test_threads_are_spare_only_where_no_limit_is_set(monkeypatch, given, gigabytes, spare):
    monkeypatch.setattr(session, "cores", lambda: 2)
    monkeypatch.setattr(session, "machine_memory", lambda: gigabytes * 10**9)
    with session.started(Resources(**given, device="cpu")) as engine:
        assert (engine.workers, engine.spare_threads) == (2, spare)
