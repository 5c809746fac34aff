"""Public data sets by name: found under `JAXEPI_DATA`, or else downloaded, checked and cached."""

import csv
import hashlib
import io
import os
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

from jaxepi.errors import InputError, suggest
from jaxepi.series.cells.text import decode, fold
from jaxepi.series.files.formats import unpacked
from jaxepi.support.files import atomic_path, cache_folder, user_path

_PACKAGE = Path(__file__).parents[2]
_TIMEOUT_SECONDS = 20
_WAITS, _LONGEST_WAIT = (1, 2, 4, 8), 60  # seconds
_BUSY = (429, 500, 502, 503, 504)


@dataclass(frozen=True)
class Source:
    """An entry of `data/catalogue.toml`, whose opening comment explains the keys."""

    title: str
    file: str
    url: str
    sha256: str
    licence: str
    credit: str
    first_day: date | None = None
    last_day: date | None = None
    r_table: list[str] | None = None
    download_sha256: str | None = None
    checked_columns: list[str] | None = None


def bundled(filename: str) -> Path:
    """A file of the `data/` folder that comes with jaxepi."""
    checkout = _PACKAGE.parent / "data"
    in_checkout = (_PACKAGE.parent / "pyproject.toml").is_file() and checkout.is_dir()
    folder = checkout if in_checkout else _PACKAGE / "_data"
    names = sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*"))
    if filename not in names:
        raise InputError(f"jaxepi comes with no file '{filename}'. {suggest(filename, names)}")
    return folder / filename


def sources() -> dict[str, Source]:
    """The catalogue, by name."""
    entries = tomllib.loads(bundled("catalogue.toml").read_text(encoding="utf-8"))
    return {name: Source(**entry) for name, entry in entries.items()}


def fetch(name: str) -> Path:
    """The file of a catalogue source, checked against its sha256.

    It is looked for under the folder that `JAXEPI_DATA` names, then in the cache (`JAXEPI_CACHE`,
    or the user's cache folder), and is downloaded only if it is in neither.
    """
    catalogue = sources()
    if fold(name) not in catalogue:
        raise InputError(f"The catalogue has no source '{name}'. {suggest(name, catalogue)}")
    source = catalogue[fold(name)]
    if local := _find_local(source.file):
        if not _is_pinned(local.read_bytes(), source):
            raise InputError(
                f"{local} is not the version of '{name}' that the catalogue pins: its sha256 "
                f'differs. Replace it from {source.url}, or read it as it is with file = "…" in '
                "place of source."
            )
        return local
    cached = _cache() / source.file
    if cached.is_file() and _is_pinned(cached.read_bytes(), source):
        return cached
    try:
        data = _assemble(source)
        if not _is_pinned(data, source):
            for url in _urls(source):
                _download_path(url).unlink(missing_ok=True)
            raise ValueError("what arrived does not have the catalogue's sha256")
        with atomic_path(cached) as scratch:
            scratch.write_bytes(data)
    except (OSError, ValueError) as error:  # the errors of requests are OSErrors
        raise InputError(_offline_message(name, source, error)) from None
    return cached


def content_digest(data: bytes, columns: list[str] | None) -> str:
    """The sha256 of a file, or of some columns of a CSV file with its rows sorted."""
    if columns:
        rows = csv.DictReader(io.StringIO(decode(data), newline=""))
        lines = (",".join((row.get(name) or "").strip() for name in columns) for row in rows)
        data = "\n".join(sorted(lines)).encode()
    return hashlib.sha256(data).hexdigest()


def _is_pinned(data: bytes, source: Source) -> bool:
    """Git changes the line ends of a text file as it clones it, on Windows or from it."""
    unix = data.replace(b"\r\n", b"\n")
    forms = (data, unix, unix.replace(b"\n", b"\r\n"))
    return any(content_digest(form, source.checked_columns) == source.sha256 for form in forms)


def _cache() -> Path:
    return cache_folder() / "data"


def _find_local(file: str) -> Path | None:
    if not (folder := os.environ.get("JAXEPI_DATA")):
        return None
    places = (user_path(folder) / name for name in (file, Path(file).name))
    return next((place for place in places if place.is_file()), None)


def _urls(source: Source) -> list[str]:
    if source.first_day is None or source.last_day is None:
        return [source.url]
    length = (source.last_day - source.first_day).days + 1
    days = (source.first_day + timedelta(days=n) for n in range(length))
    return [source.url.replace("YYYYMMDD", f"{day:%Y%m%d}") for day in days]


def _download_path(url: str) -> Path:
    return _cache() / "downloads" / f"{hashlib.sha256(url.encode()).hexdigest()[:12]}-{_name(url)}"


def _name(url: str) -> str:
    return url.rsplit("/", 1)[-1]


def _publishers_file(source: Source, url: str) -> bytes:
    """One file as published: a copy beside where the source's file belongs, or a download."""
    import pooch

    if local := _find_local(f"{Path(source.file).parent}/{_name(url)}"):
        return local.read_bytes()
    pooch.get_logger().setLevel("WARNING")
    path = _download_path(url)
    path.parent.mkdir(parents=True, exist_ok=True)
    known = source.download_sha256 or (None if source.checked_columns else source.sha256)
    downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
    waits = list(_WAITS)
    while True:
        try:
            pooch.retrieve(url, known, fname=path.name, path=path.parent, downloader=downloader)
            return path.read_bytes()
        except OSError as error:
            response = getattr(error, "response", None)
            if response is None or response.status_code not in _BUSY or not waits:
                raise
            asked, wait = response.headers.get("Retry-After", ""), waits.pop(0)
            if asked.isdecimal() and int(asked) > _LONGEST_WAIT:
                raise OSError(f"the server is busy, and asks for a wait of {asked} s") from None
            time.sleep(int(asked) if asked.isdecimal() else wait)


def _assemble(source: Source) -> bytes:
    first, *rest = _urls(source)
    files = [_publishers_file(source, first)]  # alone, so that being offline shows at once
    with ThreadPoolExecutor(8) as pool:  # after one failure, `map` cancels the rest
        files += pool.map(lambda url: _publishers_file(source, url), rest)
    if source.r_table:
        if content_digest(files[0], None) != source.download_sha256:
            raise ValueError(f"{_name(first)} does not have the catalogue's sha256")
        return _r_table_as_csv(unpacked(files[0]), source.r_table)
    return _joined(files) if rest else files[0]


def _joined(files: list[bytes]) -> bytes:
    """CSV files end to end, their columns matched by name."""
    readers = [csv.DictReader(io.StringIO(decode(data), newline="")) for data in files]
    names = dict.fromkeys(name for reader in readers for name in reader.fieldnames or ())
    text = io.StringIO()
    writer = csv.DictWriter(text, list(names), lineterminator="\n", extrasaction="ignore")
    writer.writeheader()
    for reader in readers:
        writer.writerows(reader)
    return text.getvalue().encode()


def _r_table_as_csv(data: bytes, keys: list[str]) -> bytes:
    from jaxepi.series.files.typed_tables import r_frames

    table = r_frames(data)["$".join(keys)]
    return table.to_csv(index=False, float_format="%.12g", lineterminator="\n").encode()


def _offline_message(name: str, source: Source, error: Exception) -> str:
    urls = _urls(source)
    wanted = urls[0]
    if len(urls) > 1:
        wanted = f"the {len(urls)} files from {urls[0]} to {_name(urls[-1])}"
    folder = os.environ.get("JAXEPI_DATA")
    place = f"{folder} (JAXEPI_DATA)" if folder else "a folder, and set JAXEPI_DATA to that folder"
    reason = "no connection" if type(error).__name__ == "ConnectionError" else str(error)
    return (
        f"The source '{name}' ({Path(source.file).name}) is not on this computer and could not be "
        f"downloaded: {reason}. Get {wanted} another way and put "
        f"{'them' if len(urls) > 1 else _name(urls[0])} in {place}."
    )
