"""With a numba whose private parts are missing or changed, fcscale gives the same labels."""

import subprocess
import sys

import numba
import pytest
from numba.core import codegen, compiler
from support import assert_same_store

from fcscale.kernels.compiler.internals import incompatibility


def test_the_installed_numba_takes_the_fast_route():
    assert incompatibility() is None


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda patch: patch.setattr(numba, "__version__", "1.0.0rc1"), "is newer"),
        (lambda patch: patch.setitem(sys.modules, "numba.misc.appdirs", None), "AppDirs"),
        (lambda patch: patch.delattr(codegen, "JITCodeLibrary"), "JITCodeLibrary"),
        (
            lambda patch: patch.setattr(compiler.CompileResult, "_reduce", lambda other: 0),
            "_reduce",
        ),
    ],
)
def test_a_change_in_numba_is_noticed(monkeypatch, change, reason):
    change(monkeypatch)
    assert reason in incompatibility()


def test_the_public_route_gives_the_same_store_and_says_that_it_is_taken(tmp_path, brain):
    program = """import sys, numba
sys.modules["numba.misc.appdirs"] = None
import fcscale
fcscale.cluster(sys.argv[1], sys.argv[2], workers=1)
assert "fcscale.kernels.compiler.cache" not in sys.modules
"""
    ended = subprocess.run(
        [sys.executable, "-c", program, brain.file, tmp_path / "o.zarr"],
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 0, ended.stderr
    assert "uses only its public interface" in ended.stderr
    assert_same_store(tmp_path / "o.zarr", brain.store)
