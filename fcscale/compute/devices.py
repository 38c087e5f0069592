"""Whether there is a GPU to use, and if not, what is missing."""

import ctypes
import os
from importlib.util import find_spec

from fcscale.errors import InputError
from fcscale.places.location import cause
from fcscale.progress import log

_EXTRA = "install fcscale's `cuda12` or `cuda13` extra, to match the driver"
_PACKAGES = ("cupy", "dask_cuda")
_ON_REQUEST = "GPU workers are slow to start, so only --device gpu starts them"


def _driver() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    except OSError:
        return None


def _device_count(driver: ctypes.CDLL) -> int:
    count = ctypes.c_int(0)
    failed = driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count))
    return 0 if failed else count.value


def _not_installed(packages: tuple[str, ...]) -> list[str]:
    lacks = []
    if absent := [name for name in packages if find_spec(name) is None]:
        lacks.append(f"the extra is missing (no {' or '.join(absent)}: {_EXTRA})")
    if _driver() is None:
        lacks.append("there is no NVIDIA driver")
    return lacks


def count() -> int:
    """The devices that this process may use. Waking the driver can take seconds."""
    driver = _driver()
    return 0 if driver is None else _device_count(driver)


def missing(packages: tuple[str, ...] = _PACKAGES) -> list[str]:
    """What this machine lacks for the CUDA kernels. It asks the driver, so CuPy is not imported."""
    idle = _driver() is not None and count() == 0
    return _not_installed(packages) + ["the NVIDIA driver finds no device"] * idle


def worker_memory() -> int | str:
    """The free bytes of this worker's GPU, or why it cannot run the kernels."""
    from fcscale.kernels.cuda import runtime

    try:
        return runtime.current().free_bytes()
    except Exception as error:  # CuPy, NVRTC and the driver each have exceptions of their own
        return "; ".join(missing(("cupy",))) or f"the kernels cannot be loaded ({cause(error)})"


def refusal(why: str) -> InputError:
    return InputError(f"--device gpu cannot be used: {why}. Use --device cpu, or fix that.")


def fall_back(device: str, why: str) -> None:
    if device == "gpu":
        raise refusal(why)
    log.info(f"Using the CPU: {why}.")


def use_local_gpus(device: str) -> bool:
    """Whether to start GPU workers on this machine.

    `auto` never does: starting them takes longer than the CPU needs for a million streamlines.
    """
    if device == "auto":
        # With no driver, the advice to install the extra would only mislead.
        fall_back(device, [_ON_REQUEST, *_not_installed(_PACKAGES)][-1])
    elif device == "gpu" and (lacks := missing()):
        raise refusal("; ".join(lacks))
    return device == "gpu"
