"""An unfinished store: its checkpoints, and the commit that makes it a result."""

import hashlib
import io
import json
import os
import platform
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
from numpy.lib import format as npy

from fcscale import __version__
from fcscale.errors import InputError, RefusalError
from fcscale.places.location import Location, PathLike
from fcscale.progress import log
from fcscale.store import layout
from fcscale.store.locking import exclusive
from fcscale.store.metadata import METADATA, damaged, read_group, write_group
from fcscale.store.reading import Store

_LIBRARIES = ("numpy", "numba", "dask")


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Scratch:
    """Files that the client and the workers keep until the commit."""

    place: Location

    def save(self, name: str, arrays: Iterable[np.ndarray]) -> None:
        with (self.place / name).writing() as file:
            for array in arrays:
                values = np.asarray(array, order="C")  # `np.save` would copy it for this file
                npy.write_array_header_1_0(file, npy.header_data_from_array_1_0(values))
                file.write(values.reshape(-1).view(np.uint8).data)

    def load(self, name: str) -> list[np.ndarray]:
        arrays: list[np.ndarray] = []
        try:
            data = (self.place / name).read()
            stream = io.BytesIO(data)
            while not arrays or stream.tell() < len(data):
                arrays.append(np.load(stream, allow_pickle=False))
        except InputError:
            raise
        except (FileNotFoundError, ValueError, EOFError) as error:
            raise damaged(self.place / name, "this checkpoint cannot be read") from error
        return arrays


class Output:
    """Where a result is to go. Making one refuses, before any work, what cannot be written."""

    def __init__(
        self,
        path: PathLike | Location | None,
        force: bool,
        inputs: Iterable[Location] = (),
        replace: bool = False,
    ) -> None:
        """Check an output. `replace` replaces a finished store as `force` does, but a draft resumes."""
        self._replaces = force or replace
        self._temporary = None
        if path is None:
            self._temporary = tempfile.TemporaryDirectory(prefix="fcscale-")
            path = os.path.join(self._temporary.name, "result.zarr")
        self.place, self.force = Location.of(path).resolved(), force
        for given in inputs:
            # A local store may be replaced by a result made from it, which holds all that it did.
            if self.place.holds(given) and (self.place.is_url or given.resolved() != self.place):
                raise InputError(f"{self.place}: holds the input {given}. Choose another output.")
        self.place.require_output()
        self.check()

    def check(self) -> None:
        place = self.place
        # Listing comes first, so that one who may not list is refused before anything is written.
        if not place.names() and (place.is_dir() or not place.exists()):
            return
        if self._replaces and layout.has_only_arrays(place):
            return
        attributes = read_group(place) or {}
        if not layout.is_store(attributes):
            raise InputError(
                f"{place}: exists and is not a store of fcscale's, so not even --force replaces "
                "it. Choose another output."
            )
        if attributes.get("complete") and not self._replaces:
            raise InputError(f"{place}: exists already. Add --force to replace it.")

    @contextmanager
    def drafting(self, kind: str, job: Any) -> Iterator["Draft"]:
        """Lock the output and open its draft, which resumes if `job`, all that decides it, is the same."""
        self.place.parent.make_dir()
        with exclusive(self.place) as confirm:
            self.check()
            draft = Draft(self, kind, digest([job, kind, __version__]), confirm)
            try:
                yield draft
            except RefusalError:
                raise
            except InputError:
                confirm()  # or the draft is now another run's
                draft.place.remove()
                raise

    def result(self) -> Store:
        store = Store(self.place.address)
        store._owned = self._temporary
        return store


class Draft:
    def __init__(self, output: Output, kind: str, job: str, confirm: Callable[[], None]) -> None:
        self._final, self._confirm = output.place, confirm
        self._head = {"format_version": layout.FORMAT_VERSION, "kind": kind, "job": job}
        # An object store has no rename, so there the draft is the store itself. Elsewhere its name
        # holds the job, so that workers left over from another run cannot write into it.
        final = self._final
        self.place = final if final.is_url else final.sibling(f"{final.name}.partial-{job}")
        self.scratch = Scratch(self.place / f"work-{job}")
        self.timings: dict[str, float] = {}
        self.resumed: list[str] = []
        self.warnings: list[str] = []
        if not final.is_url:
            for name in final.parent.names():
                stale = re.fullmatch(re.escape(final.name) + r"\.partial-[0-9a-f]{16}", name)
                if stale and name != self.place.name:
                    final.sibling(name).remove()
        earlier = (
            {}
            if layout.has_only_arrays(self.place) and final.is_url
            else read_group(self.place) or {}
        )
        resumes = earlier.get("job") == job and not earlier.get("complete") and not output.force
        write_group(self.place, self._head | {"complete": False})
        if not resumes:
            for name in self.place.names():
                if name != METADATA:
                    (self.place / name).remove()
        self.scratch.place.make_dir()
        self._finished = set(self.scratch.place.names())

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.timings[name] = round(self.timings.get(name, 0) + time.perf_counter() - start, 3)

    def stage(self, name: str, run: Callable[[], Sequence[np.ndarray]]) -> Sequence[np.ndarray]:
        """The arrays that `run` returns, from a checkpoint if an earlier run got this far."""
        checkpoint = f"done-{name.replace(' ', '-')}"
        with self.timed(name):
            if checkpoint in self._finished:
                if not self.resumed:
                    log.info(f"Resuming the unfinished run on {self._final}.")
                self.resumed.append(name)
                return self.scratch.load(checkpoint)
            self._finished.clear()  # what followed may rest on files that this stage rewrites
            arrays = run()
            self._confirm()
            self.scratch.save(checkpoint, arrays)
        return arrays

    def json_stage(self, name: str, run: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        [text] = self.stage(name, lambda: [np.frombuffer(json.dumps(run()).encode(), np.uint8)])
        return json.loads(text.tobytes())

    def warn(self, text: str | None) -> None:
        if text and text not in self.warnings:
            self.warnings.append(text)
            log.warning(text)

    def commit(self, attributes: dict[str, Any]) -> None:
        versions = {"fcscale": __version__, "python": platform.python_version()}
        versions |= {
            name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules
        }
        # Looking it up takes 15 ms. A module that another thread is still importing has no version.
        loaded = getattr(sys.modules.get("networkx"), "__version__", None)
        versions["networkx"] = loaded or version("networkx")
        run = {"timings": self.timings, "resumed": self.resumed, "warnings": self.warnings}
        self._confirm()
        for name in self.scratch.place.names():  # checkpoints go before the files that they rest on
            if name.startswith("done-"):
                (self.scratch.place / name).remove()
        self.scratch.place.remove()
        self.place.sweep()
        if (self.place / layout.FIELDS).exists():
            self._head["format_version"] = layout.FORMAT_WITH_FIELDS
        write_group(
            self.place, self._head | {"complete": True} | attributes | run | {"versions": versions}
        )
        if not self._final.is_url:
            self._rename_into_place()

    def _rename_into_place(self) -> None:
        final, old = self._final, self._final.sibling(f"{self._final.name}.replaced-{os.getpid()}")
        try:
            if final.exists():
                os.rename(final.address, old.address)
            os.rename(self.place.address, final.address)
        finally:
            if old.exists() and not final.exists():
                os.rename(old.address, final.address)
        old.remove()
