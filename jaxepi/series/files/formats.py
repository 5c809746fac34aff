"""The bytes of a file, unpacked within the limits, and the format that they show."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO

from jaxepi.errors import InputError, suggest
from jaxepi.series import limits
from jaxepi.series.cells.text import fold
from jaxepi.series.wording import READABLE, listing, option, quoted

DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, OSError, EOFError, RuntimeError)

# Each is a pattern for the first bytes of a file. A name may mislead, so it is not used.
_PACKED: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_READ = {
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "xls": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1[\x00-\x08\x15-\x1f]",
    "R": rb"RD[XAB][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01[\0\x01]",
}
_REFUSED = {
    "a PDF document": rb"%PDF-",
    "a PNG picture": rb"\x89PNG",
    "a JPEG picture": rb"\xff\xd8\xff",
    "a GIF picture": rb"GIF8[79]a",
    "a TIFF picture": rb"II\*\0|MM\0\*",
    "an RTF document": rb"\{\\rtf",
    "a SAS data set (sas7bdat)": rb"\0{12}\xc2\xea\x81\x60",
    "a SAS transport file (xpt)": rb"HEADER RECORD\*{7}LIB",
    "an SPSS file (sav)": rb"\$FL[23]",
    "a Feather or Arrow file": rb"ARROW1|FEA1|\xff{4}",
    "an ORC file": rb"ORC[\0-\x1f]",
    "an Avro file": rb"Obj\x01",
    "an HDF5 or NetCDF file": rb"\x89HDF|CDF[\x01\x02\x05]",
    "a MATLAB file": rb"MATLAB \d\.\d MAT",
    "a NumPy array (npy)": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "an SQLite database": rb"SQLite format 3\0",
    "a DuckDB database": rb".{8}DUCK[\0-\x7f]\0\0\0",
    "an Access database": rb"\0\x01\0\0Standard (Jet|ACE)",
    "a dBase table (dbf)": rb"[\x03\x30\x83].[\x01-\x0c][\x01-\x1f]..[\0\x01]\0",
    "a 7z archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a tar archive": rb".{257}ustar[\0 ]",
    "a Zstandard archive": rb"\x28\xb5\x2f\xfd",
}
# Many formats are zips, and are told by a member.
_ZIPS_REFUSED = {
    "xl/workbook.bin": "a binary Excel workbook (xlsb)",
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "Index/Document.iwa": "an Apple Numbers or Pages document",
    "META-INF/manifest.xml": "an OpenDocument file, but no spreadsheet",
}
TABLE_SUFFIXES = {".csv", ".tsv", ".tab", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".dta"}
TABLE_SUFFIXES |= {".rda", ".rdata", ".rds"}
_ABOUT_THE_TABLE = re.compile(r"read_?me|licen[cs]e|metadata|dictionary|codebook|citation|notes")


def contents(path: Path) -> bytes:
    """The bytes of a file, unpacked if it is compressed by gzip, bzip2 or xz."""
    try:
        if not path.exists():
            others = [p.name for p in path.parent.iterdir()] if path.parent.is_dir() else []
            remedy = suggest(path.name, others) if others else "Check the folder's name."
            raise InputError(f"There is no such file. {remedy}")
        limits.refuse_above(limits.MAX_FILE_BYTES, size := path.stat().st_size, "bytes", "The file")
        with path.open("rb") as file:
            return unpacked(_at_most(file, limits.MAX_FILE_BYTES, "The file", size))
    except DAMAGE as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"It cannot be read ({reason}). Give a whole file: {READABLE}.") from None


def unpacked(data: bytes) -> bytes:
    for mark, unpack in _PACKED.items():
        if re.match(mark, data):
            with unpack(io.BytesIO(data)) as file:
                data = _at_most(file, limits.MAX_UNPACKED_BYTES, "Unpacked, the file")
            if any(re.match(mark, data) for mark in _PACKED):
                raise InputError("This file is compressed twice. Unpack it once.")
            break
    return data


def _at_most(file: IO[bytes] | io.BufferedIOBase, limit: int, subject: str, size: int = 0) -> bytes:
    """Pipes and packed files do not state their `size`."""
    data = io.BytesIO(file.read(size))
    data.seek(0, io.SEEK_END)
    while block := file.read(1 << 20):
        data.write(block)
        limits.refuse_above(limit, data.tell(), "bytes", subject)
    return data.getvalue()


def file_format(data: bytes) -> str:
    """One of text, xlsx, xls, ods, Parquet, R, Stata and zip. Any other is refused by name."""
    for name, mark in _REFUSED.items():
        if re.match(mark, data, re.DOTALL):
            raise _unreadable(name)
    form = next((form for form, mark in _READ.items() if re.match(mark, data)), "text")
    if form == "xls":
        for stream, name in {
            "EncryptedPackage": "a workbook with a password",
            "WordDocument": "a Word document",
        }.items():
            if stream.encode("utf-16-le") in data and "Workbook".encode("utf-16-le") not in data:
                raise _unreadable(name)
    return _zip_format(data) if form == "zip" else form


def _unreadable(name: str) -> InputError:
    return InputError(f"This is {name}, which jaxepi cannot read. Save the table as {READABLE}.")


def _zip_format(data: bytes) -> str:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.refuse_above(limits.MAX_UNPACKED_BYTES, size, "bytes", "Unpacked, the file")
            names = set(archive.namelist())
            if "mimetype" in names and b"opendocument.spreadsheet" in archive.read("mimetype"):
                return "ods"
    except DAMAGE as error:
        raise InputError(
            f"This is a damaged workbook or zip ({error}). Save or download it again."
        ) from None
    for member, name in _ZIPS_REFUSED.items():
        if member in names:
            raise _unreadable(name)
    if names and all(name.endswith(".npy") for name in names):
        raise _unreadable("a NumPy archive (npz)")
    return "xlsx" if "[Content_Types].xml" in names else "zip"


def zipped_table(data: bytes, sheet: str | None) -> tuple[bytes, str | None]:
    """The one table in a zip, or the one that `sheet` names; and `sheet`, if it is still to use."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        paths = {name: PurePosixPath(fold(name)) for name in archive.namelist() if name[-1:] != "/"}
        files = [
            name
            for name, path in paths.items()
            if not any(part.startswith((".", "__macosx", "~$")) for part in path.parts)
        ]
        spellings = {name: (str(paths[name]), paths[name].name, paths[name].stem) for name in files}
        if sheet is not None and (tables := [n for n in files if fold(sheet) in spellings[n]]):
            sheet = None
        else:
            tables = [name for name in files if TABLE_SUFFIXES & set(paths[name].suffixes)] or files
            tables = [n for n in tables if not _ABOUT_THE_TABLE.search(paths[n].stem)] or tables
        if not tables:
            raise InputError("This zip is empty. Download it again.")
        if len(tables) > 1:
            raise InputError(
                f"This zip holds several files: {listing(map(quoted, tables), most=12)}. Choose "
                f"one, as in {option('sheet', tables[0])}."
            )
        try:
            return unpacked(archive.read(tables[0])), sheet
        except DAMAGE as error:
            raise InputError(
                f"{quoted(tables[0])} cannot be taken from this zip ({error}). Unpack it yourself."
            ) from None
