"""What the text of a path or a URL means, and which part of it may be shown."""

import os
import re
from urllib.parse import unquote

from fcscale.errors import InputError

_SCHEME = r"[A-Za-z][A-Za-z0-9+.-]+://"
_LOCAL = re.compile(r"(?:file|local)://(?:localhost(?=/))?", re.IGNORECASE)
_CACHED = re.compile(r"(?:(?:simplecache|filecache|blockcache|cached)(?:://)?::)+")
# `pathlib.Path` makes one slash of two.
_ONE_SLASH = re.compile(r"(?:s3a?|gs|gcs|az|abfss?|https?|s?ftp|ssh):[/\\](?!/)", re.IGNORECASE)
# The second form is a password with a slash in it, as AWS's keys have. A port is no password.
_USER = re.compile(r"(?<=://)(?:[^/]*|[^/:\[]*:(?!\d*/|:)[^?]*?)@")
_SECRET_QUERY = re.compile(
    r"\?(?=(?:.*&)?[\w-]*(?:sig|token|key|secret|password|credential|auth)[\w-]*=).*", re.IGNORECASE
)
_URL_IN_TEXT = re.compile(r"\b[A-Za-z][A-Za-z0-9+.-]{1,30}://[^\s'\"<>]+")
_SHORTEST_SECRET = 6  # characters: blanking the 1 of `?download=1` would garble a message


def is_url(text: str) -> bool:
    return bool(re.match(_SCHEME, text))


def is_web(text: str) -> bool:
    return text.lower().startswith(("http://", "https://"))


def scheme(url: str) -> str:
    return url.partition("://")[0].lower()


def links(url: str) -> list[str]:
    """The parts of one of fsspec's chains, such as `zip://a.tck::s3://study/all.zip`."""
    return re.split(r"::(?![0-9a-fA-F:]*\])", url)  # an IPv6 address has two colons too


def split_query(url: str) -> tuple[str, str]:
    """A URL's path, and what must stay after any name that is added to it."""
    query = re.search(r"[?#]", url) if is_web(url) else _SECRET_QUERY.search(url)
    end = query.start() if query else len(url)
    return url[:end], url[end:]


def public(url: str) -> str:
    """A URL with no user, password or signature."""
    parts = [split_query(_USER.sub("", link))[0] for link in links(url)]
    return "::".join(parts).rstrip("/")


def unsigned(text: str) -> str:
    """Shorten the URLs in a user's text that hold a password or a signature."""

    def shortened(match: re.Match[str]) -> str:
        url = match[0]
        return public(url) if _USER.search(url) or _SECRET_QUERY.search(url) else url

    return _URL_IN_TEXT.sub(shortened, text)


def without_secrets(text: str, url: str = "") -> str:
    """Strip from a message the secrets of any URL in it, and those of `url` wherever they are."""
    text = _URL_IN_TEXT.sub(lambda match: public(match[0]), text)
    for link in links(url):
        user = "".join(_USER.findall(link))
        words = re.split(r"[:@]", user) + re.findall(r"=([^&]*)", split_query(link)[1])
        for word in sorted({*words, *map(unquote, words)}, key=len, reverse=True):
            if len(word) >= _SHORTEST_SECRET:
                text = text.replace(word, "...")
    return text


def _refuse_mistaken_url(text: str) -> None:
    """Refuse a malformed URL, which would otherwise name a local folder unnoticed."""
    if cached := _CACHED.match(text):
        raise InputError(
            f"{public(text)}: a URL cannot go through fsspec's cache. Leave out `{cached[0]}`."
        )
    if is_url(text) or os.path.lexists(text):
        return
    if _ONE_SLASH.match(text):
        meant = re.sub(r":[/\\]", "://", text, count=1)
        raise InputError(
            f"{public(meant)}: this URL was given with one slash for two, as `pathlib.Path` writes "
            "it. Give it as text."
        )
    if "://" in text:
        raise InputError(
            f"{without_secrets(text)}: is neither a path nor a URL. Remove what stands before the URL."
        )


def parse(text: str) -> tuple[str, str]:
    """The address that a user's text means, and how to show it."""
    if local := _LOCAL.match(text):
        text = text[local.end() :]
        if os.name == "nt":
            text = re.sub(r"^/(?=[A-Za-z]:)", "", text)
    if not text or "\0" in text:
        raise InputError(f"{without_secrets(text)!r} is not a path. Name a file or a folder.")
    _refuse_mistaken_url(text)
    if is_url(text):
        path, query = split_query(text)
        return path.rstrip("/") + query, public(text)
    return os.path.abspath(os.path.expanduser(text)), text.rstrip("/") or text
