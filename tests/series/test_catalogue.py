"""Finding and downloading sources. Every download is from a server that the test starts."""

import hashlib
import threading
from dataclasses import replace
from datetime import date
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pandas as pd
import pytest

from jaxepi.errors import InputError
from jaxepi.series.files import catalogue
from jaxepi.series.files.catalogue import Source, bundled, content_digest, fetch

PUBLISHED = catalogue.sources()
CASES = b"date,n\n2020-03-01,4\n2020-03-02,6\n"


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A loopback server, and a catalogue that points every source at it."""
    folder, requests, refusals = tmp_path / "site", [], []
    folder.mkdir()

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            requests.append(self.path)

        def do_GET(self):
            if not refusals:
                return super().do_GET()
            status, wait = refusals.pop(0)
            self.send_response(status)
            self.send_header("Retry-After", wait)
            return self.end_headers()

    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder))
    server.socket.listen(32)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    root = f"http://127.0.0.1:{server.server_port}/"
    entries = {n: replace(s, url=root + s.url.rsplit("/", 1)[1]) for n, s in PUBLISHED.items()}
    sha256 = hashlib.sha256(CASES).hexdigest()
    entries["cases"] = Source("", "here/cases.csv", root + "cases.csv", sha256, "", "")
    monkeypatch.setattr(catalogue, "sources", lambda: entries)
    monkeypatch.setenv("JAXEPI_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("JAXEPI_DATA", raising=False)

    def stop():
        server.shutdown()
        server.server_close()

    yield SimpleNamespace(
        refusals=refusals, folder=folder, requests=requests, entries=entries, root=root, stop=stop
    )
    stop()


def test_a_download_is_cached_and_a_damaged_cache_is_mended(site):
    (site.folder / "cases.csv").write_bytes(CASES)
    fetch("cases").write_bytes(b"damaged")
    assert fetch("Cases").read_bytes() == CASES
    assert site.requests == ["/cases.csv"]


def test_a_busy_server_is_asked_again_as_it_wishes(site, monkeypatch):
    waits = []
    monkeypatch.setattr(catalogue, "time", SimpleNamespace(sleep=waits.append))
    (site.folder / "cases.csv").write_bytes(CASES)
    for refusals, message in [
        ([(429, "")] * 5, "429"),
        ([(429, 900)], "900 s"),
        ([(403, 1)], "403"),
    ]:
        site.refusals += refusals
        with pytest.raises(InputError, match=message):
            fetch("cases")
    assert waits == [1, 2, 4, 8]
    site.refusals += [(429, 7), (503, "")]
    assert fetch("cases").read_bytes() == CASES
    assert waits[4:] == [7, 2]


def test_a_clone_with_other_line_ends_passes_its_hash(site, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXEPI_DATA", str(tmp_path))
    (tmp_path / "cases.csv").write_bytes(CASES.replace(b"\n", b"\r\n"))
    assert fetch("cases") == tmp_path / "cases.csv"


def test_a_wrong_download_is_not_kept(site, tmp_path):
    (site.folder / "cases.csv").write_bytes(CASES + b"2020-03-03,9\n")
    with pytest.raises(InputError, match=r"(?i)sha256"):
        fetch("cases")
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_offline_the_message_says_which_file_to_put_where(site, tmp_path, monkeypatch):
    site.stop()
    with pytest.raises(InputError, match=r"no connection.*put cases\.csv in a folder.*JAXEPI_DATA"):
        fetch("cases")
    monkeypatch.setenv("JAXEPI_DATA", str(tmp_path))
    (tmp_path / "cases.csv").write_bytes(CASES)
    assert fetch("cases") == tmp_path / "cases.csv"
    (tmp_path / "cases.csv").write_bytes(b"another version")
    with pytest.raises(InputError, match="sha256 differs"):
        fetch("cases")


def test_daily_files_are_joined_by_column_name(site):
    site.entries["cases"] = replace(
        site.entries["cases"],
        url=site.root + "YYYYMMDD.csv",
        first_day=date(2020, 3, 1),
        last_day=date(2020, 3, 2),
        checked_columns=["date", "n"],
        sha256=content_digest(CASES, ["date", "n"]),
    )
    (site.folder / "20200301.csv").write_bytes(b"\xef\xbb\xbfdate,n\r\n2020-03-01,4")
    (site.folder / "20200302.csv").write_bytes(b"n,note,date\n7,late,2020-03-02\n")
    with pytest.raises(InputError, match=r"sha256.*the 2 files"):
        fetch("cases")
    (site.folder / "20200302.csv").write_bytes(b"n,note,date\n6,late,2020-03-02\n")
    assert fetch("cases").read_text() == "date,n,note\n2020-03-01,4,\n2020-03-02,6,late\n"


def test_every_source_is_found_in_the_data_folder(shared_data, site, monkeypatch):
    monkeypatch.setenv("JAXEPI_DATA", str(shared_data))
    for name, source in PUBLISHED.items():
        assert fetch(name) == shared_data / source.file
    assert not site.requests


def test_london_is_made_from_the_publishers_r_file(shared_data, site):
    published = (shared_data / "measles/twentymeas.RData").read_bytes()
    (site.folder / "twentymeas.RData").write_bytes(published)
    made = pd.read_csv(fetch("london-measles"))
    pd.testing.assert_frame_equal(made, pd.read_csv(shared_data / "measles/london.csv"))


def test_the_regions_are_made_from_daily_files(shared_data, site):
    whole = pd.read_csv(shared_data / PUBLISHED["italy-regions-2020"].file, dtype=str)
    for day, rows in whole.groupby(whole["data"].str[:10].str.replace("-", "")):
        rows.to_csv(site.folder / f"dpc-covid19-ita-regioni-{day}.csv", index=False)
    pd.testing.assert_frame_equal(pd.read_csv(fetch("italy-regions-2020"), dtype=str), whole)
    assert len(site.requests) == 312


def test_misspelt_names(site):
    with pytest.raises(InputError, match="Did you mean 'italy-national'"):
        fetch("italy-nationl")
    with pytest.raises(InputError, match=r"Did you mean 'catalogue\.toml'"):
        bundled("catalog.toml")
