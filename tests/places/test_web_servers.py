"""Downloads through a proxy, and how a changed file on a web server is told from the old one."""

import base64
import traceback
import zipfile

import pytest
from proxy_server import proxying
from web_server import QUERY, assert_no_secret, serving

from fcscale import InputError
from fcscale.atlases.catalogue import download
from fcscale.places import urls, web
from fcscale.places.location import Location

HOST = "files.invalid"
FETCHERS = {
    "input": lambda url: Location.of(url).read_small(),
    "download": lambda url: download(url, 100),
}
each_fetcher = pytest.mark.parametrize("fetch", FETCHERS.values(), ids=FETCHERS)


@pytest.fixture
def server(tmp_path, monkeypatch):
    (tmp_path / "a").write_bytes(b"content")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with serving(tmp_path) as server:
        yield server


@pytest.fixture
def proxy(server, monkeypatch):
    with proxying(monkeypatch, {HOST: server.server_port}) as proxy:
        yield proxy


@each_fetcher
@pytest.mark.parametrize("form", ["http://{}", "{}", "http://me:top%40Secret@{}/"])
def test_a_file_comes_through_the_proxy(proxy, monkeypatch, fetch, form):
    monkeypatch.setenv("http_proxy", form.format(proxy.address))
    assert fetch(f"http://{HOST}/a{QUERY}") == b"content"
    password = f"Basic {base64.b64encode(b'me:top@Secret').decode()}" if "@" in form else None
    assert set(proxy.seen) == {(HOST, password)}


def test_an_archive_comes_through_the_proxy(tmp_path, proxy, monkeypatch):
    monkeypatch.setattr("web_server.QUERY", "?sig=1")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("in", "content")
    assert Location.of(f"zip://in::http://{HOST}/all.zip?sig=1").read_small() == b"content"


@each_fetcher
@pytest.mark.parametrize("exempt", ["a.invalid, 127.0.0.1", "127.0.0.1:{}", "*"])
def test_no_proxy_is_honoured(server, proxy, monkeypatch, fetch, exempt):
    monkeypatch.setenv("no_proxy", exempt.format(server.server_port))
    assert fetch(server.link("a")) == b"content" and not proxy.seen


@each_fetcher
def test_a_redirect_chooses_its_own_route(server, proxy, monkeypatch, fetch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr("web_server.QUERY", "?sig=1")
    server.extra_headers = {"Location": f"http://{HOST}/a?sig=1"}
    server.fault = lambda request: 302 if request.path.startswith("/moved") else None
    assert fetch(server.link("moved")) == b"content"
    assert set(proxy.seen) == {(HOST, None)}


@each_fetcher
def test_a_proxy_that_refuses_a_tunnel_is_named_with_no_secret(proxy, monkeypatch, fetch):
    monkeypatch.setenv("https_proxy", f"http://me:topSecret@{proxy.address}")
    with pytest.raises(InputError, match=f"407.*{proxy.address}: check https_proxy") as caught:
        fetch(f"https://{HOST}/a{QUERY}")
    assert {host for host, _ in proxy.seen} == {f"{HOST}:443"}
    assert_no_secret("".join(traceback.format_exception(caught.value, limit=0)))


@pytest.mark.parametrize("size", [100, 10_000], ids=["whole", "sampled"])
@pytest.mark.parametrize("header", ["ETag", "Last-Modified", None])
def test_a_changed_file_of_the_same_size_is_noticed(tmp_path, server, monkeypatch, header, size):
    for module in (urls, web):
        monkeypatch.setattr(module, "BLOCK_BYTES", 1000)

    def fingerprint(byte, second):
        (tmp_path / "a").write_bytes(byte * size)
        server.extra_headers = {header: f"Mon, 01 Jan 2024 00:00:0{second} GMT"} if header else {}
        return Location.of(server.link("a")).fingerprint()

    first = fingerprint(b"a", 0)
    assert fingerprint(b"a", 0) == first != fingerprint(b"b", 1)
    assert (fingerprint(b"a", 1) != first) == bool(header)
    assert (fingerprint(b"b", 0) != first) == (header != "ETag")  # within one second
