"""All of the GPU path that can be shown without a GPU."""

import ctypes
import logging
import subprocess
import sys
from collections import Counter, defaultdict
from contextlib import contextmanager
from functools import partial
from importlib.metadata import files

import numpy as np
import pytest
from compute.test_distributed import recorded
from compute.test_one_answer import awkward
from distributed import Scheduler, SpecCluster, Worker
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, assert_same_store, bundles, lacking, need, refused, run, write_tck

import fcscale
from fcscale.compute import devices, schedulers
from fcscale.kernels.backend import Cpu
from fcscale.kernels.cuda import backend, runtime
from fcscale.kernels.search import rms
from fcscale.kernels.streamlines.geometry import polyline_lengths
from fcscale.methods import running

GPU_STAGES = {"histograms", "codebooks", "point_labels", "group_sums", "reassignment", "refinement"}
SIZES = [0, 1, 7, 255, 256, 257, 700]
cpu, gpu = Cpu(), backend.Cuda()


@pytest.mark.parametrize("architecture", [75, 80, 90, 120])
@pytest.mark.parametrize(
    "name", sorted(path.name for path in (ROOT / "fcscale/kernels/cuda").glob("*.cu"))
)
def test_each_file_compiles_alone_with_no_warning(name, architecture):
    if sys.platform != "linux":
        lacking("NVRTC")
    libraries = sorted(
        (f for f in files("nvidia-cuda-nvrtc") if ".so" in f.name and ".alt" not in f.name), key=str
    )
    _, nvrtc = (ctypes.CDLL(library.locate(), ctypes.RTLD_GLOBAL) for library in libraries)
    program, size = ctypes.c_void_p(), ctypes.c_size_t()
    assert (
        nvrtc.nvrtcCreateProgram(
            ctypes.byref(program), runtime.source(name).encode(), name.encode(), 0, None, None
        )
        == 0
    )
    options = [option.encode() for option in (*runtime.OPTIONS, f"-arch=sm_{architecture}")]
    status = nvrtc.nvrtcCompileProgram(
        program, len(options), (ctypes.c_char_p * len(options))(*options)
    )

    def text(what):
        getattr(nvrtc, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        getattr(nvrtc, f"nvrtcGet{what}")(
            program, buffer := ctypes.create_string_buffer(size.value)
        )
        return buffer.value.decode()

    assert (status, text("ProgramLog")) == (0, "")
    assert all(
        f".entry {kernel}(" in text("PTX") for kernel in runtime.KERNELS[name]
    ) and "fma.rn" not in text("PTX")


@pytest.fixture(scope="module")
def emulated():
    """The stand-in for CuPy, in this process."""
    need("g++")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "tests" / "emulated_gpu")
        patch.delitem(sys.modules, "cupy", raising=False)
        import cupy

        runtime.current.cache_clear()
        runtime.current()
    del sys.modules["cupy"]  # or Dask would take it for the real one
    yield cupy
    runtime.current.cache_clear()


@pytest.mark.parametrize("count", SIZES)
def test_step_one_gives_the_cpus_bits(emulated, count, monkeypatch):
    monkeypatch.setattr(backend, "_TABLE_CELLS", 1)  # so that tables fill and are sent back
    lines, usable = awkward(count)[-count - 1 : -1].copy(), np.arange(count) % 5 != 3
    lines[~usable] = np.nan
    chunks = [(lines + np.float32(shift), usable) for shift in range(4)] + [(lines[:0], usable[:0])]
    for ours, theirs in zip(gpu.histograms(chunks, 0.7), cpu.histograms(chunks, 0.7), strict=True):
        np.testing.assert_array_equal([ours.keys, ours.counts], [theirs.keys, theirs.counts])

    rng = np.random.default_rng(count)
    codewords, bounds = (
        np.rint(rng.normal(0, 10, (1300, 3))).astype(np.float32) * 4,
        np.array([0, 1, 514, 520, 1290, 1300]),
    )
    books = np.split(codewords, bounds[1:-1])
    np.testing.assert_array_equal(
        gpu.labeller(books, count)(gpu.upload(lines)), cpu.labeller(books, 10**6)(lines)
    )
    cells, weights = (
        rng.integers(-40, 40, (3, count)).astype(np.float32),
        rng.integers(1, 2**31, count),
    )
    np.testing.assert_array_equal(
        gpu.lloyd_sums(gpu.upload(cells), gpu.upload(weights), codewords),
        cpu.lloyd_sums(cells, weights, codewords),
    )


@settings(max_examples=30)
@given(
    st.integers(0, 2**31),
    st.sampled_from(SIZES),
    st.sampled_from([0, 1, 50, 900]),
    st.sampled_from([0.01, 4.0, 12.0, 2e5]),
)
def test_the_search_and_the_sums_give_the_cpus_bits(emulated, seed, count, known, radius):
    rng = np.random.default_rng(seed)
    lines, centroids = (rng.permutation(awkward(seed))[:size] for size in (count, known))
    lines[::9] += np.float32(rng.choice([-5000, 5000]))
    usable = rng.random(count) < 0.9
    matches = gpu.nearest(gpu.upload(gpu.index(centroids, radius)), gpu.upload(lines), usable)
    np.testing.assert_array_equal(matches, cpu.nearest(cpu.index(centroids, radius), lines, usable))
    sums = gpu.no_tallies(known), cpu.no_tallies(known)
    gpu.add_members(gpu.upload(lines), matches, sums[0])
    cpu.add_members(lines, matches, sums[1])
    np.testing.assert_array_equal(gpu.download(sums[0]), sums[1])


@contextmanager
def workers_of(**resources):
    """Workers in this process, which therefore have the stand-in."""
    where = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    workers = {
        name: {
            "cls": Worker,
            "options": where | {"nthreads": 1, "resources": has, "memory_limit": 0},
        }
        for name, has in resources.items()
    }
    with SpecCluster(
        workers, {"cls": Scheduler, "options": where}, silence_logs=logging.CRITICAL
    ) as workers:
        yield workers


@pytest.mark.parametrize("form", [{}, {"published": True}, {"refine": 3}], ids=str)
def test_a_mixed_cluster_gives_the_cpus_labels_with_gpu_tasks_only_on_gpu_workers(emulated, form):
    lines = awkward(1)
    with workers_of(marked={"GPU": 1}, plain={}, other={}) as workers:
        finished, marked = recorded(workers), workers.workers["marked"].address
        emulated.launches.clear()
        store = fcscale.cluster(lines, scheduler=workers.scheduler_address, chunk_size=300, **form)
    assert store.attrs["device"] == "gpu"
    assert_same_store(store, fcscale.cluster(lines, device="cpu", **form))
    wanted = {*runtime.KERNELS["points.cu"], "nearest_centroids", "add_members"}
    assert {name for name, _, _ in emulated.launches} == wanted
    where = defaultdict(set)
    for key, worker in finished:
        where[key.rpartition("-")[0]].add(worker)
    assert all(
        where[stage] == {marked}
        for stage in GPU_STAGES - ({"refinement"} if "published" in form else set())
    )
    assert len(set().union(*where.values())) > 1


@settings(max_examples=20)
@given(st.integers(0, 2**31), st.sampled_from(SIZES), st.sampled_from([1, 9, 900]))
def test_the_searches_that_name_give_the_cpus_bits(emulated, seed, count, known):
    rng = np.random.default_rng(seed)
    lines, others = (rng.permutation(awkward(seed))[:size] for size in (count, known))
    lines[3::50] = np.nan
    shapes, index = rms.shapes_of(lines), rms.build(rms.shapes_of(others))
    radius = rng.choice([2.0, 9.0, np.inf])
    found = gpu.nearest_shapes(gpu.upload(index), shapes, radius)
    np.testing.assert_array_equal(found, cpu.nearest_shapes(index, shapes, radius))

    penalty = np.c_[polyline_lengths(others), rng.uniform(0.1, 9, known)].astype(np.float32)
    found = [
        one.nearest_allowed(
            one.upload(one.index(others, 9.0)), lines, polyline_lengths(lines), one.upload(penalty)
        )
        for one in (gpu, cpu)
    ]
    np.testing.assert_array_equal(*found)


def test_an_atlas_and_a_segmentation_are_the_cpus(emulated, study):
    jobs = {
        "nearest_shapes": partial(fcscale.atlas, study.cohort, bundles=30),
        "nearest_allowed": partial(fcscale.segment, bundles(600, 30)[0], study.atlas),
    }
    with workers_of(marked={"GPU": 1}) as workers:
        for kernel, job in jobs.items():
            emulated.launches.clear()
            assert_same_store(job(scheduler=workers.scheduler_address), job(device="cpu"))
            assert {name for name, _, _ in emulated.launches} == {kernel}


def test_chunks_fit_the_device_and_cross_once_in_each_pass(emulated, monkeypatch):
    monkeypatch.setattr(emulated, "FREE_BYTES", 40 << 20)
    with workers_of(marked={"GPU": 1}) as workers:
        emulated.uploads.clear()
        store = fcscale.cluster(bundles(1100)[0], scheduler=workers.scheduler_address, device="gpu")
        assert (
            len(fcscale.cluster([], scheduler=workers.scheduler_address, device="gpu").labels) == 0
        )
    # The passes are the histogram, the labels, the groups' sums and two rounds.
    # Besides, the centroids of the small groups cross once.
    rows = [shape[0] for shape in emulated.uploads if shape[1:] == (21, 3)]
    assert store.streamlines.chunks[0] == 1024 == max(rows) and sum(rows) // 1100 == 5


def test_a_cluster_with_no_marked_worker_falls_back_or_refuses(tmp_path, brain):
    with workers_of(plain={}) as workers:
        command = (
            "cluster",
            brain.file,
            "-o",
            tmp_path / "o.zarr",
            "--scheduler",
            workers.scheduler_address,
        )
        assert "GPU=1" in refused(*command, "--device", "gpu")
        assert "Using the CPU: no worker is marked" in run(*command).stderr


@pytest.mark.parametrize(
    ("extra", "driver", "cause"),
    [
        (False, True, "extra is missing"),
        (True, False, "no NVIDIA driver"),
        (True, True, "no device"),
    ],
)
def test_what_is_missing_is_named(tmp_path, brain, monkeypatch, extra, driver, cause):
    monkeypatch.setattr(devices, "find_spec", lambda name: extra or None)
    monkeypatch.setattr(devices, "_driver", lambda: driver or None)
    monkeypatch.setattr(devices, "_device_count", lambda driver: int(not extra))
    assert cause in refused("cluster", brain.file, "-o", tmp_path / "o.zarr", "--device", "gpu")
    result = run("cluster", brain.file, "-o", tmp_path / "o.zarr")
    said = "only --device gpu" if extra and driver else cause  # `auto` does not wake the driver
    assert said in result.stderr and "on the CPU" in result.stdout


def test_a_run_on_the_cpu_does_not_import_cupy(brain):
    code = f"import sys, fcscale; sys.path.insert(0, {str(ROOT / 'tests/emulated_gpu')!r})\n"
    code += f"fcscale.cluster({str(brain.file)!r}, device='cpu'); print('cupy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_every_worker_of_a_mixed_cluster_takes_subjects(emulated, tmp_path):
    for number in range(9):
        write_tck(tmp_path / "in" / f"s{number}.tck", bundles(300, seed=number)[0])
    with workers_of(marked={"GPU": 1}, plain={}, other={}) as workers:
        finished, marked = recorded(workers), workers.workers["marked"].address
        fcscale.cohort(tmp_path / "in", tmp_path / "out", scheduler=workers.scheduler_address)
    ran = Counter(worker for key, worker in finished if key.startswith("subjects-"))
    devices = [
        fcscale.open_store(store).attrs["device"] for store in (tmp_path / "out").glob("*.zarr")
    ]
    assert len(ran) == 3 and devices.count("gpu") == ran[marked]


@pytest.mark.parametrize("device", ["auto", "gpu"])
def test_the_last_gpu_worker_leaves(emulated, brain, monkeypatch, caplog, device):
    for name in ("_NO_GPU_SECONDS", "_WORKER_CHECK_SECONDS"):
        monkeypatch.setattr(schedulers, name, 0.2)
    with workers_of(marked={"GPU": 1}, plain={}) as workers:
        label = running.label

        def without_the_gpu(job):
            workers.sync(workers.workers["marked"].close)
            return label(job)

        monkeypatch.setattr(running, "label", without_the_gpu)
        job = partial(
            fcscale.cluster, brain.file, scheduler=workers.scheduler_address, device=device
        )
        if device == "gpu":
            with pytest.raises(fcscale.FcscaleError, match="The last GPU worker has left"):
                job()
        else:
            assert_same_store(job(), brain.store)
            assert "Going on with the CPU" in caplog.text
