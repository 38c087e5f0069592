"""No failure, upgrade or other machine may make the cache give the wrong code."""

import errno
import importlib
import logging
import os
import shutil
import sys
from collections import namedtuple
from pathlib import Path

import numba
import pytest

from fcscale.kernels.compiler import cache, jit, source_digest

MODULES = {
    "__init__": "",
    "numbers": "STEP = 1\n",
    "unrelated": "OTHER = 1\n",
    "part": (
        "from fcscale.kernels.compiler.jit import inline\n"
        "from toy import (\n    numbers,  # (a comment)\n)\n"
        "@inline\ndef step(x):\n    return x + numbers.STEP\n"
    ),
    "whole": (
        "from fcscale.kernels.compiler.jit import kernel\n"
        "from .part import step\n"
        "@kernel\ndef answer(x):\n    return step(x)\n"
    ),
}


def forget():
    for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
        del sys.modules[name]
    for remembered in (
        source_digest._source,
        source_digest.modules_behind,
        source_digest.stamp,
        cache._folders,
    ):
        remembered.cache_clear()
    cache._begin_compiling.cache_clear()
    importlib.invalidate_caches()


class Toy:
    """A package with one kernel, which is imported afresh as if by a new process."""

    def __init__(self, root):
        self.package, self.kept = root / "one" / "toy", root / "kept"
        self.package.mkdir(parents=True)
        for name, text in MODULES.items():
            self.write(name, text)

    def write(self, name, text):
        (self.package / f"{name}.py").write_text(text)

    def load(self):
        forget()
        return importlib.import_module("toy.whole").answer

    def run(self, value=1):
        answer = self.load()
        return answer(value), "loaded" if answer.stats.cache_hits else "compiled"


@pytest.fixture
def toy(tmp_path, monkeypatch):
    toy = Toy(tmp_path)
    monkeypatch.syspath_prepend(toy.package.parent)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(cache, "_candidate_folders", lambda: [toy.kept])
    yield toy
    forget()


@pytest.mark.parametrize("public", [False, True])
def test_only_the_source_behind_a_kernel_renews_it(toy, monkeypatch, public):
    if public:
        monkeypatch.setattr(jit, "cached_kernel", jit._cached_by_numba)
    assert [toy.run(), toy.run()] == [(2, "compiled"), (2, "loaded")]
    toy.write("unrelated", "OTHER = 2\n")
    assert toy.run() == (2, "loaded")
    toy.write("part", MODULES["part"].replace("x +", "x -"))
    assert toy.run() == (0, "compiled")
    toy.write("numbers", "STEP = 5\n")
    assert toy.run() == (-4, "compiled")


def test_two_copies_of_the_source_share_their_kernels(toy, tmp_path, monkeypatch):
    toy.run()
    shutil.move(tmp_path / "one", tmp_path / "two")
    monkeypatch.syspath_prepend(tmp_path / "two")
    assert toy.run() == (2, "loaded")


def test_a_failed_write_after_an_upgrade_does_not_bring_back_the_old_code(toy, monkeypatch, caplog):
    def full(file, data):
        file.touch()
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    toy.run()
    toy.write("numbers", "STEP = 5\n")
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", full)
        assert toy.run() == (6, "compiled")
    assert "quota exceeded, so the next run will compile" in caplog.text
    assert len(list(toy.kept.iterdir())) == 1
    assert toy.run() == (6, "compiled")


def test_an_upgrade_during_a_run_does_not_file_old_code_under_the_new_source(toy):
    answer = toy.load()
    toy.write("part", MODULES["part"].replace("x +", "x -"))
    assert answer(1) == 2
    assert toy.run() == (0, "compiled")

    forget()
    importlib.import_module("toy.numbers")
    toy.write("numbers", "STEP = 5\n")
    assert importlib.import_module("toy.whole").answer(1) == 0
    assert toy.run() == (-4, "compiled")


def test_a_damaged_or_misplaced_file_is_compiled_again(toy):
    toy.run(1.5)
    (other,) = toy.kept.iterdir()
    toy.run()
    (file,) = set(toy.kept.iterdir()) - {other}
    whole = file.read_bytes()
    flipped = whole[:900] + bytes([whole[900] ^ 1]) + whole[901:]
    for data in (b"", whole[:-1], flipped, other.read_bytes()):
        file.write_bytes(data)
        assert toy.run() == (2, "compiled")
    assert toy.run() == (2, "loaded")


def test_another_processor_or_setting_has_files_of_its_own(toy, monkeypatch):
    toy.run()
    codegen = toy.load().targetctx.codegen()
    monkeypatch.setattr(type(codegen), "magic_tuple", lambda _: ("a system", "a processor", ""))
    assert toy.run() == (2, "compiled")
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    assert toy.run() == (2, "compiled")


def test_named_tuples_differ_by_their_fields():
    one, other = (numba.typeof(namedtuple("Pair", fields)(1, 2)) for fields in ("a b", "b a"))
    assert str(one) == str(other) and cache._described((one,)) != cache._described((other,))


def test_the_kernels_used_longest_ago_make_room(toy, monkeypatch):
    toy.run()
    (used,) = toy.kept.iterdir()
    idle = toy.kept / "idle.kernel"
    idle.write_bytes(used.read_bytes())
    os.utime(used, (1, 1))
    os.utime(idle, (2, 2))
    monkeypatch.setattr(cache, "CACHE_BYTES", 2.5 * used.stat().st_size)
    toy.run()
    toy.run(1.5)
    assert used.exists() and not idle.exists()


def test_with_nowhere_to_write_it_does_not_promise_to_compile_once(toy, caplog):
    toy.kept.touch()
    with caplog.at_level(logging.INFO, "fcscale"):
        assert toy.run() == (2, "compiled")
    assert "on every run" in caplog.text and "NUMBA_CACHE_DIR" in caplog.text
    assert "happens once" not in caplog.text
