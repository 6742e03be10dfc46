import functools
import hashlib
import threading
import zipfile
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pytest
from support import dataset, restricted_file

from lgnb_sm import datasets
from lgnb_sm.datasets import _remote


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A loopback server with an archive of made-up races, and an empty data folder."""
    public, cache = tmp_path / "public", tmp_path / "cache"
    public.mkdir()
    with zipfile.ZipFile(public / "data.zip", "w") as archive:
        rows = (f"{j} 1970 1 30 1.5 200 0 4 {j % 9} AAA Some Long Name\r\n" for j in range(151))
        archive.writestr("LGNB_Regression_v0/race7579.dat.txt", "".join(rows))
    server = HTTPServer(
        ("127.0.0.1", 0), functools.partial(SimpleHTTPRequestHandler, directory=public)
    )
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setattr(_remote, "URL", f"http://127.0.0.1:{server.server_port}/data.zip")
    monkeypatch.setattr(
        _remote, "SHA256", hashlib.sha256((public / "data.zip").read_bytes()).hexdigest()
    )
    monkeypatch.setenv("LGNB_SM_DATA", str(cache))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield public / "data.zip", cache
    server.shutdown()
    server.server_close()


def test_the_download_happens_once(served):
    first = datasets.load("nascar")
    served[0].unlink()
    assert first.leadchanges.tolist() == [j % 9 for j in range(151)]
    assert datasets.load("nascar").equals(first)


@pytest.mark.parametrize("fault", ["absent", "altered"])
def test_a_failed_download_says_what_to_fetch_and_where_to_put_it(served, fault):
    archive, cache = served
    archive.unlink() if fault == "absent" else archive.write_bytes(b"other")
    with pytest.raises(OSError, match="LGNB_SM_DATA") as error:
        datasets.load("nascar")
    assert _remote.URL in str(error.value) and str(cache) in str(error.value)
    assert not list(cache.glob("*.zip"))


@pytest.mark.parametrize("name", ["nascar", "motorins"])
def test_the_authors_files_parse(name, monkeypatch):
    expected = dataset(name)
    monkeypatch.setenv(
        "LGNB_SM_DATA", str(restricted_file(f"authors/{_remote.FILES[name]}").parent)
    )
    pd.testing.assert_frame_equal(datasets.load(name), expected)


def test_shipped_data():
    assert datasets.load("biochemists").shape == (915, 6)
    assert datasets.load("red_mites")["mites"].sum() == 172
    with pytest.raises(ValueError, match="biochemists"):
        datasets.load("biochemist")
