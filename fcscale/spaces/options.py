"""The options that say how a subject is moved as it is read."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from fcscale import limits
from fcscale.errors import InputError
from fcscale.places.location import Location, PathLike, locations
from fcscale.spaces.transform import Transform

CONVENTIONS = ("points", "mrtrix", "fsl", "afni", "itk")
_ANTS_BRACKETS = re.compile(r"\[.*, *[01] *\]")


@dataclass(frozen=True)
class TransformFiles:
    files: tuple[Location, ...] = ()  # in the order of `antsApplyTransforms`
    convention: str | None = None
    invert: bool = False
    moving: Location | None = None
    fixed: Location | None = None

    @classmethod
    def checked(
        cls,
        transform: PathLike | Sequence[PathLike] | None = None,
        convention: str | None = None,
        invert: bool = False,
        moving: PathLike | None = None,
        fixed: PathLike | None = None,
    ) -> "TransformFiles":
        """Check each option alone. `read` checks them together, since a table may yet add to them."""
        if convention is not None:
            convention = limits.choice("--convention", convention, CONVENTIONS)
        images = _image("moving", moving), _image("fixed", fixed)
        return cls(locations("transform", transform), convention, bool(invert), *images)

    def inputs(self) -> list[Location]:
        return [*self.files, *filter(None, (self.moving, self.fixed))]

    def read(self) -> Transform:
        """Read the transform that takes the subject's points to the template."""
        self._check()
        if not self.files:
            return Transform()
        for file in self.inputs():
            file.require_file()
        return _read(self, tuple((str(file), file.fingerprint()) for file in self.inputs()))

    def _check(self) -> None:
        options = {
            "--convention": self.convention,
            "--invert": self.invert,
            "--moving": self.moving,
            "--fixed": self.fixed,
        }
        given = [option for option, value in options.items() if value]
        if given and not self.files:
            raise InputError(
                f"{given[0]} has no effect without --transform. Give the registration's file, or "
                "leave it out."
            )
        if (self.moving is None) != (self.fixed is None):
            raise InputError(
                "--moving and --fixed go together. Give both the subject's image that was "
                "registered, and the template."
            )
        for file in self.files:
            if _ANTS_BRACKETS.fullmatch(str(file)) and not file.exists():
                raise InputError(
                    f"{file}: ANTs' brackets are not read. Give the registration's forward files, "
                    "and reverse the whole chain with --invert."
                )


def _image(argument: str, given: PathLike | None) -> Location | None:
    return None if given is None else locations(argument, [given])[0]


@lru_cache(maxsize=1)
def _read(request: TransformFiles, marks: tuple[tuple[str, str], ...]) -> Transform:
    """Read a chain of files, caching the last for a cohort's subjects. A changed file has new
    `marks`."""
    from fcscale.spaces.files.chaining import read_chain

    limits.whole("The number of --transform files", len(request.files), 1, limits.TRANSFORMS)
    images = (request.moving, request.fixed) if request.moving and request.fixed else None
    return read_chain(request.files, request.convention, request.invert, images)
