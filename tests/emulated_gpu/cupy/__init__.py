"""A stand-in for the little of CuPy that fcscale calls, which runs the .cu source on the CPU.

It is stricter than CuPy: an array on the "device" is opaque, and each argument of a kernel must have
the type that its source declares.
"""

import ctypes
import re
import subprocess
import tempfile
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np

FREE_BYTES = 8 << 30
launches = []  # (kernel, blocks, threads)
uploads = []  # shapes
_GUARD = 256  # bytes on each side of an array, which no kernel may change
_TYPES = {
    "float": {"float32"},
    "int": {"int32"},
    "unsigned int": {"uint32"},
    "unsigned char": {"bool"},
    "long long": {"int64"},
    "u64": {"int64"},
}
_one_at_a_time = threading.Lock()


class ndarray:
    def __init__(self, values):
        self._room = np.full(values.nbytes + 2 * _GUARD, 0x7B, np.uint8)
        self._values = self._room[_GUARD:-_GUARD].view(values.dtype).reshape(values.shape)
        self._values[...] = values
        self.nbytes = values.nbytes
        self.data = SimpleNamespace(memset=lambda byte, size: self._room[_GUARD:][:size].fill(byte))

    def __len__(self):
        return len(self._values)

    def _unharmed(self):
        return (self._room[:_GUARD] == 0x7B).all() and (self._room[-_GUARD:] == 0x7B).all()


def asarray(values):
    assert type(values) is np.ndarray and values.flags.c_contiguous
    uploads.append(values.shape)
    return ndarray(values)


def empty(shape, dtype):
    return ndarray(np.full(shape, 99, dtype))


def asnumpy(array):
    return array._values.copy()


def get_default_memory_pool():
    return SimpleNamespace(free_bytes=lambda: 0)


cuda = SimpleNamespace(runtime=SimpleNamespace(memGetInfo=lambda: (FREE_BYTES, FREE_BYTES)))


class RawModule:
    def __init__(self, *, code, options):
        assert "--fmad=false" in options
        self._parameters = {
            name: [re.fullmatch(r"(.*?)\s*\w+", part.strip())[1] for part in listed.split(",")]
            for name, listed in re.findall(r"__global__ void (\w+)\((.*?)\)", code, re.S)
        }
        barriers = str("__syncthreads" in code).lower()
        for name, kinds in self._parameters.items():
            call = ", ".join(f"*({kind}*)arguments[{i}]" for i, kind in enumerate(kinds))
            code += f"""
                extern "C" int run_{name}(int blocks, int threads, void** arguments) {{
                    return run_grid(blocks, threads, {barriers}, [=] {{ {name}({call}); }});
                }}"""
        header = Path(__file__).with_name("cuda_on_cpu.h")
        with tempfile.TemporaryDirectory() as folder:
            command = ["g++", "-std=c++17", "-O1", "-ffp-contract=off", "-shared", "-fPIC"]
            command += ["-include", header, "-x", "c++", "-", "-o", f"{folder}/kernels.so"]
            subprocess.run(command, input=code.encode(), check=True)
            self._library = ctypes.CDLL(f"{folder}/kernels.so")

    def get_function(self, name):
        def launch(grid, block, arguments):
            [blocks], [threads] = grid, block
            assert 0 < blocks < 2**31 and 0 < threads <= 1024
            held = []
            for kind, argument in zip(self._parameters[name], arguments, strict=True):
                assert isinstance(argument, ndarray if "*" in kind else np.generic), (name, kind)
                values = argument._values if "*" in kind else argument
                assert values.dtype.name in _TYPES[kind.removeprefix("const ").rstrip("*")], (
                    name,
                    kind,
                )
                held.append(
                    np.array(argument._room.ctypes.data + _GUARD if "*" in kind else argument)
                )
            pointers = (ctypes.c_void_p * len(held))(*(value.ctypes.data for value in held))
            with _one_at_a_time:
                launches.append((name, blocks, threads))
                assert getattr(self._library, f"run_{name}")(blocks, threads, pointers) == 0, (
                    "a barrier was missed"
                )
            assert all(a._unharmed() for a in arguments if isinstance(a, ndarray)), (
                f"{name} wrote out of bounds"
            )

        return launch
