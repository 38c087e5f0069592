"""The proxy that `http_proxy`, `https_proxy` and `no_proxy` choose for a URL, by urllib's rules."""

from functools import cache
from typing import Any
from urllib.parse import urlsplit

from fcscale.places import addresses


def proxy_for(url: str) -> str | None:
    from urllib.request import getproxies, proxy_bypass

    proxy = getproxies().get(addresses.scheme(url)) if addresses.is_web(url) else None
    if not proxy or proxy_bypass(urlsplit(addresses.public(url)).netloc):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def proxy_hint(url: str) -> str:
    """A sentence for the message of a failed request; empty if it went direct."""
    url = addresses.links(url)[-1]
    if (proxy := proxy_for(url)) is None:
        return ""
    variable = f"{addresses.scheme(url)}_proxy"
    return f" It went through the proxy {addresses.public(proxy)}: check {variable} and no_proxy."


@cache
def request_class() -> type:
    """A request class for aiohttp that chooses the proxy anew at each redirect.

    Its own `trust_env` would also send the passwords of `~/.netrc`, and takes no bare `host:port`.
    """
    from aiohttp import ClientRequest
    from yarl import URL

    class ProxiedRequest(ClientRequest):
        def __init__(self, method: str, url: URL, **options: Any) -> None:
            if proxy := proxy_for(str(url)):
                options["proxy"] = URL(proxy)
            super().__init__(method, url, **options)

    return ProxiedRequest
