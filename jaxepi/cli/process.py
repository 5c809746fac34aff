"""What the command sets up for its process: its output, its devices and its compilation cache."""

import codecs
import io
import os
import re
import sys
import unicodedata
import warnings
import zlib
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import jax

from jaxepi.support.files import cache_folder

_SIGNS = {"−": "-", "–": "-", "—": "-", "…": "...", "≈": "~", "≤": "<=", "≥": ">=", "→": "->"}
_SIGNS |= {"×": "x", "·": "*", "±": "+-", "‘": "'", "’": "'", "“": '"', "”": '"', "²": "^2"}
_SWEEPS = ("map", "check-gpu")
_UNREADABLE_ENTRY = r"Error reading persistent compilation cache entry for '([\w.<>-]+)'"


def _spelt(character: str) -> str:
    if letter := re.fullmatch(
        r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")
    ):
        name = letter[2].lower().replace("lamda", "lambda")
        return name.title() if letter[1] == "CAPITAL" else name
    return _SIGNS.get(character) or character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelt, error.object[error.start : error.end])), error.end


def print_in_any_encoding() -> None:
    """Spell out what the output's encoding lacks, as cp1252 does when Windows redirects it."""
    codecs.register_error("jaxepi-spell-out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="jaxepi-spell-out")


def choose_platforms(arguments: Sequence[str]) -> None:
    """Start no accelerator but for a sweep or for `--device`, unless JAX's settings name one.

    Other work is a chain of small solves, and whole programs are kept only for a CPU.
    """
    settings = ("jax_platforms", "jax_platform_name", "jax_default_device")
    words = [part for word in arguments for part in word.split("=", 1)]
    named = [after for word, after in pairwise(words) if word == "--device"]
    if named:
        wanted = not named[-1].strip().lower().startswith("cpu")
    else:
        wanted = bool(words) and words[0] in _SWEEPS
    if not wanted and not any(jax.config.values.get(name) for name in settings):
        jax.config.update("jax_platforms", "cpu")


def use_compilation_cache() -> None:
    """Turn on JAX's own cache, for what is not a `Program`, and for other devices than the CPU."""
    folder, settings = cache_folder() / "compiled", jax.config.values
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if settings["jax_compilation_cache_dir"] is None and os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    show = warnings.showwarning

    def heal_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        if not ((entry := re.match(_UNREADABLE_ENTRY, str(message))) and _forget(entry[1])):
            show(message, *details, **more)

    # JAX warns of a damaged entry just before it compiles again, but never writes over one.
    warnings.filterwarnings("always", _UNREADABLE_ENTRY)
    warnings.showwarning = heal_or_show


def _forget(program: str) -> bool:
    """Delete the program's damaged entries, or all of its entries if none shows damage."""
    entries = list(Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{program}-*-cache"))
    try:
        for entry in [entry for entry in entries if not _unpacks(entry)] or entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)


def _unpacks(entry: Path) -> bool:
    try:
        return bool(zlib.decompress(entry.read_bytes()))
    except (OSError, zlib.error):
        return False
