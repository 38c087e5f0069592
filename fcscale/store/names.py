"""A subject's name as the name of a store or of a folder, and back."""

import re
from urllib.parse import unquote

STORE_ENDING = ".zarr"
_UNSAFE = re.compile(r'[\x00-\x1f\x7f/\\:*?"<>|%\[\]#]|^\.|^_(?=_)|[. ]$|(?<=^zarr)\.(?=json$)')


def folder_name(name: str) -> str:
    """A subject's name as one harmless part of a path. `unquote` gives it back."""
    return _UNSAFE.sub(lambda unsafe: "".join(f"%{byte:02X}" for byte in unsafe[0].encode()), name)


def store_name(name: str) -> str:
    return folder_name(name) + STORE_ENDING


def name_of_store(file_name: str) -> str:
    name = file_name.removesuffix(STORE_ENDING)
    return unquote(name) if folder_name(unquote(name)) == name else name
