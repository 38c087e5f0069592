"""Atlases that are known by name. Their licences are not fcscale's, so they are fetched, not shipped."""

import hashlib
import os
from typing import NamedTuple

from fcscale.errors import InputError
from fcscale.places import addresses
from fcscale.places.location import Location, PathLike, cause
from fcscale.places.proxies import proxy_for, proxy_hint
from fcscale.progress import log
from fcscale.spaces.stored import HCP1065, HCP1065_FILE

FOLDER_VARIABLE = "FCSCALE_ATLASES"


_TIMEOUT_SECONDS = 20


def download(url: str, most_bytes: int) -> bytes:
    """The first `most_bytes` of a file on a web server."""
    from http.client import HTTPException
    from urllib.request import build_opener

    try:
        # `urlopen` would keep the proxies of its first call for the life of the process.
        with build_opener().open(url, timeout=_TIMEOUT_SECONDS) as response:
            return response.read(most_bytes)
    except (OSError, HTTPException, ValueError) as error:
        reason = addresses.without_secrets(cause(error), proxy_for(url) or "")
        hint = (
            proxy_hint(url) or f" If this machine needs a proxy, set {addresses.scheme(url)}_proxy."
        )
    raise InputError(f"{addresses.public(url)}: cannot be fetched: {reason}.{hint}")


class Published(NamedTuple):
    name: str
    size: int  # bytes
    sha256: str

    def matches(self, data: bytes) -> bool:
        return hashlib.sha256(data).hexdigest() == self.sha256

    def is_at(self, file: Location) -> bool:
        return file.size() == self.size and not file.is_dir() and self.matches(file.read())

    def is_in(self, folder: Location) -> bool:
        return self.is_at(folder / self.name)


class Known(NamedTuple):
    address: str  # of the folder that holds the files
    files: tuple[Published, ...]  # the first is the one to read
    credit: str


_DSI_STUDIO = (
    "https://raw.githubusercontent.com/frankyeh/DSI-Studio-atlas/"
    "bf5afab9b2405f076b1acdf4706c9688525eb713/ICBM152_adult"
)
CEREBRA = "cerebra"  # a parcellation in HCP1065's space: an image of labels, and their names
CATALOGUE = {
    HCP1065: Known(
        _DSI_STUDIO,
        (
            Published(
                HCP1065_FILE,
                3_121_495,
                "481d62767b77e4196ff74dcbc444b0cf302d9e86bdd7fc7a92ffcbc13e0adc93",
            ),
            Published(
                f"{HCP1065_FILE}.txt",
                4_214,
                "20d9ca860c4395fa8d1c4296eef35cc3d7773ad7742800ec90f074c266769125",
            ),
        ),
        "The HCP1065 atlas is under the licence CC BY-SA 4.0. Cite Yeh FC (2022), Population-based "
        "tract-to-region connectome of the human brain and its hierarchical topology, Nature "
        "Communications 13:4933, doi:10.1038/s41467-022-32595-4, and acknowledge the Human "
        "Connectome Project.",
    ),
    CEREBRA: Known(
        _DSI_STUDIO,
        (
            Published(
                "CerebrA.nii.gz",
                368_875,
                "40c3d8079627fdc2614d80cd70f3cfd14495ee3e9923a5ef7cca52c94d468e00",
            ),
            Published(
                "CerebrA.txt",
                2_502,
                "ba66406c9efd67fe4064c79ef87f5a738015ac6180c24a2f2657f72f4b0829a3",
            ),
        ),
        "The CerebrA parcellation is Copyright (C) 1993–2004 Louis Collins, McConnell Brain Imaging "
        "Centre, Montreal Neurological Institute, McGill University. It may be used, copied and "
        "changed freely if that notice is kept, and has no warranty. Cite Manera AL, Dadar M, Fonov "
        "VS and Collins DL, CerebrA: Accurate registration and manual label correction of the "
        "Mindboggle 101 atlas for the MNI-ICBM152 template.",
    ),
}


def catalogued(given: PathLike | Location) -> str | None:
    """The catalogue's name for `given`, or None if it is unknown or is an existing path."""
    text = str(given) if isinstance(given, Location) else os.fspath(given)
    return text.lower() if text.lower() in CATALOGUE and not os.path.lexists(text) else None


def _cache(name: str) -> Location:
    root = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Location.of(os.path.join(root, "fcscale", "atlases", name))


def _by_hand(known: Known) -> str:
    files = " and ".join(file.name for file in known.files)
    return f"Get {files} from {known.address}/, and set {FOLDER_VARIABLE} to their folder."


def _provided(name: str, known: Known) -> Location | None:
    """The folder in FCSCALE_ATLASES, if it has the files. Files with another digest are refused."""
    if not (path := os.environ.get(FOLDER_VARIABLE)):
        return None
    for folder in (Location.of(path), Location.of(path) / name):
        if not all((folder / file.name).exists() for file in known.files):
            continue
        for file in known.files:
            if not file.is_in(folder):
                raise InputError(
                    f"{folder / file.name}: is not the file of {name}: its SHA-256 digest differs. "
                    f"{_by_hand(known)} To use it as it is, give its path."
                )
        return folder
    log.info(f"{path}: {FOLDER_VARIABLE} names this folder, but it lacks the files of {name}.")
    return None


def _fetched(name: str, known: Known, file: Published) -> bytes:
    from fcscale.atlases.catalogue import download  # urllib is slow to import

    address = f"{known.address}/{file.name}"
    log.info(f"Fetching {address}")
    try:
        data = download(address, file.size + 1)
    except InputError as error:
        raise InputError(f"{name}: {error} {_by_hand(known)}") from None
    if not file.matches(data):
        raise InputError(
            f"{name}: what came for {file.name} has the wrong SHA-256 digest, and is not kept. "
            + _by_hand(known)
        )
    return data


def _cached(name: str, known: Known) -> Location:
    folder = _cache(name)
    for file in known.files:
        if file.is_in(folder):
            continue
        data = _fetched(name, known, file)
        try:
            os.makedirs(folder.address, exist_ok=True)
            (folder / file.name).write(data)
        except OSError as error:
            raise InputError(
                f"{folder}: cannot be written: {cause(error)}. Set XDG_CACHE_HOME to a folder that "
                f"can, or {FOLDER_VARIABLE} to one that holds the files of {name}."
            ) from error
    return folder


def _files_of(name: str) -> list[Location]:
    known = CATALOGUE[name]
    folder = _provided(name, known) or _cached(name, known)
    log.info(known.credit)
    return [folder / file.name for file in known.files]


def located(given: PathLike | Location) -> Location:
    """The location of an atlas of streamlines, given its path or its name."""
    name = catalogued(given)
    if name == CEREBRA:
        raise InputError(
            f"{name}: is a parcellation, and has no streamlines. Give it as --regions; the atlas of "
            f"tracts in its space is {HCP1065}."
        )
    return Location.of(given) if name is None else _files_of(name)[0]


def cerebra() -> tuple[Location, Location]:
    """CerebrA's image of labels, and its table of their names."""
    image, names = _files_of(CEREBRA)
    return image, names


def is_hcp1065(place: Location) -> bool:
    """Whether `place` is the HCP1065 atlas's file, under any name, or a folder that holds it."""
    published = CATALOGUE[HCP1065].files[0]
    return published.is_in(place) if place.is_dir() else published.is_at(place)
