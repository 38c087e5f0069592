"""Whether the batch jobs that dask-jobqueue has submitted can still bring workers."""

import asyncio
import gc
import re
import subprocess
from typing import Any

from distributed import Client, SpecCluster

# Each system's command that lists the jobs which wait or run, by its command that cancels one.
_LISTINGS = {
    "scancel": ["squeue", "--all", "--noheader", "--format=%i"],
    "qdel": ["qstat"],
    "bkill": ["bjobs"],
    "condor_rm": ["condor_q", "-nobatch"],
}
_LISTING_SECONDS = 20


def has_queue(client: Client) -> bool:
    """Whether a batch system starts the workers, so that they may be long in coming."""
    manager = client.get_metadata("cluster-manager-info", default=None) or {}
    return "jobqueue" in str(manager.get("type"))


async def _jobs_remain(dask_scheduler: Any) -> bool | None:
    # The cluster's manager lives in its scheduler's process, which keeps no reference to it.
    managers = [one for one in gc.get_objects() if SpecCluster in type(one).__mro__]
    jobs = [
        job for one in managers if one.scheduler is dask_scheduler for job in one.workers.values()
    ]
    numbers = {re.split(r"\D", str(job.job_id))[0] for job in jobs if getattr(job, "job_id", None)}
    if not numbers or (listing := _LISTINGS.get(getattr(jobs[0], "cancel_command", ""))) is None:
        return None
    try:
        queue = await asyncio.to_thread(
            subprocess.check_output, listing, text=True, timeout=_LISTING_SECONDS
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return not numbers.isdisjoint(re.findall(r"^\s*(\d+)", queue, re.MULTILINE))


def jobs_remain(client: Client) -> bool | None:
    """Whether any job of the cluster waits or runs, or None if the batch system does not say."""
    return client.run_on_scheduler(_jobs_remain) if has_queue(client) else None
