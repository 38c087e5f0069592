"""Clusters as they are: workers that die, come late, differ in their devices, or have a quota."""

import logging
import os
import threading
import time
from collections import Counter
from functools import partial
from pathlib import Path

import dask
import pytest
from compute.test_distributed import recorded
from distributed import Client, LocalCluster
from support import assert_same_store, bundles, write_tck

import fcscale
from fcscale.compute import checks, resources, schedulers
from fcscale.compute.subjects import map_subjects

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "silence_logs": logging.CRITICAL,
}


def noted(folder, killers, _, name):
    """A subject's job, which notes each start. A killer ends its worker so many times."""
    with open(folder / "starts", "a") as starts:
        starts.write(f"{name}\n")
    time.sleep(0.1)
    if (folder / "starts").read_text().split().count(name) <= killers.get(name, 0):
        os._exit(1)
    return name


@pytest.mark.parametrize("threads, deaths", [(1, 1), (2, 9)])
def test_a_lost_worker_costs_only_the_subjects_that_it_was_running(tmp_path, threads, deaths):
    names = [f"s{number:02}" for number in range(24)]
    with (
        dask.config.set(schedulers._SETTINGS),
        LocalCluster(n_workers=2, threads_per_worker=threads, **LOOPBACK) as local,
        Client(local, set_as_default=False) as client,
    ):
        engine = schedulers.DistributedEngine(2 * threads, 10**9, client=client)
        job = partial(noted, tmp_path, {"s18": deaths})
        outcomes = map_subjects(engine, "subjects", job, names, failed=lambda _, error: str(error))
    assert outcomes[:18] + outcomes[19:] == names[:18] + names[19:]
    assert outcomes[18] == "s18" if deaths == 1 else "Its worker died each time" in outcomes[18]
    starts = Counter((tmp_path / "starts").read_text().split())
    assert starts.pop("s18") <= 3 and sum(starts.values()) <= 23 + 2 * threads


def test_a_worker_that_is_lost_during_the_checks_is_left_out():
    class Losing:
        def run(self, *_, **__):
            return {"a": "fine", "b": ConnectionResetError()}

    assert checks.on_workers(Losing(), int) == {"a": "fine"}


def test_an_adaptive_cluster_with_no_worker_runs(brain):
    with LocalCluster(n_workers=0, processes=False, protocol="tcp", **LOOPBACK) as local:
        local.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        assert_same_store(
            fcscale.cluster(brain.file, scheduler=local.scheduler_address), brain.store
        )


@pytest.mark.parametrize("had_a_worker", [False, True])
def test_a_cluster_whose_jobs_have_ended_ends_the_run(tmp_path, brain, monkeypatch, had_a_worker):
    from dask_jobqueue import SLURMCluster

    for name, script in {
        "sbatch": "echo Submitted batch job 41",
        "squeue": f"cat {tmp_path}/queue",
        "scancel": "",
    }.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "queue").write_text("7\n41\n")
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    for module, name in (
        (checks, "_WORKER_SECONDS"),
        (schedulers, "_PAUSED_SECONDS"),
        (schedulers, "_WORKER_CHECK_SECONDS"),
    ):
        monkeypatch.setattr(module, name, 0.2)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        SLURMCluster(cores=1, memory="1GB", scheduler_options=options) as slurm,
        Client(slurm, set_as_default=False) as client,
    ):
        slurm.scale(jobs=1)
        (ending := threading.Timer(2, Path.write_text, [tmp_path / "queue", "7\n"])).start()
        with pytest.raises(fcscale.FcscaleError, match="jobs have ended"):
            if had_a_worker:
                schedulers.DistributedEngine(1, 10**9, client=client).map("stage", abs, [1])
            fcscale.cluster(brain.file, scheduler=slurm.scheduler_address)
        assert ending.finished.is_set()


def test_small_subjects_run_side_by_side_on_many_threads(tmp_path):
    for number in range(3):
        write_tck(tmp_path / "in" / f"s{number}.tck", bundles(500, seed=number)[0])
    with LocalCluster(
        n_workers=1, threads_per_worker=8, processes=False, protocol="tcp", **LOOPBACK
    ) as local:
        finished = recorded(local)
        assert (
            fcscale.cohort(tmp_path / "in", tmp_path / "out", scheduler=local.scheduler_address)[
                "failed"
            ]
            == 0
        )
    assert sum(key.startswith("subjects-") for key, _ in finished) == 3 and len(finished) < 10


@pytest.fixture
def node(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(resources, "_GROUPS", tmp_path)
    monkeypatch.setattr(resources, "_OWN_GROUPS", tmp_path / "own")
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    return tmp_path


def test_a_quota_of_the_first_control_groups_sizes_the_job(node):
    (node / "own").write_text("4:cpu,cpuacct:/job\n")
    (node / "cpu,cpuacct" / "job").mkdir(parents=True)
    for folder, quota in (("cpu,cpuacct", -1), ("cpu,cpuacct/job", 250_000)):
        (node / folder / "cpu.cfs_quota_us").write_text(f"{quota}\n")
        (node / folder / "cpu.cfs_period_us").write_text("100000\n")
    assert resources.cores() == 3


@pytest.mark.parametrize(
    "name, megabytes", [("SLURM_MEM_PER_NODE", 1200), ("SLURM_MEM_PER_CPU", 300)]
)
def test_slurms_allocation_sizes_the_job(node, monkeypatch, name, megabytes):
    assert resources.cores() == 64
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv(name, str(megabytes))
    assert (resources.cores(), resources.machine_memory()) == (4, 1200 << 20)
