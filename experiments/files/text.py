"""Bytes to text, and text to JSON or TOML: the one place where input is decoded."""

import json
import re
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

from casino_env import CasinoError
from casino_env.common.checks import shown

MAX_BYTES = 100 * 10**6
SMALL = 10**6  # The limit for settings and submissions.
FORMAT_VERSION = 1
NEWEST_VERSION = 6
RUN_VERSION = 6  # Of a run's record and of its game.
CLASS_VERSION = 6  # Of the record of a class.
POLICY_VERSION = 6  # Of a policy table, which records its problem.


def read_text(path: Path, limit: int = MAX_BYTES, encoding: str | None = None) -> str:
    """Return the file's text, with plain newlines."""
    if path.is_dir() or not path.exists():
        raise CasinoError(f"{path} is {'a folder' if path.is_dir() else 'missing'}; give the path of a file")
    with path.open("rb") as file:
        if path.stat().st_size > limit or len(data := file.read(limit + 1)) > limit:
            raise CasinoError(f"{path} is larger than the limit of {limit // 10**6} MB; use a smaller file")
    return to_text(data, path, encoding)


def to_text(data: bytes, path: Path, encoding: str | None = None) -> str:
    """Decode a file by its byte-order mark, or else by `encoding`, or else as UTF-8."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise CasinoError(
            f"{path} is a workbook or an archive; save it as plain text, such as CSV, or a table as .xlsx"
        )
    marked = json.detect_encoding(data)
    if marked != "utf-8" or not encoding:
        encoding = marked
    try:
        text = data.decode(encoding)
    except LookupError:
        raise CasinoError(
            f"unknown encoding {shown(encoding)}; give one such as utf-8, cp1252 or cp1251"
        ) from None
    except UnicodeError:
        raise CasinoError(
            f"{path} is not text in {encoding}; save it as UTF-8 or, for a table, name its encoding, "
            "such as --encoding cp1252 for Western European Windows"
        ) from None
    text = re.sub(r"\r\r?\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a")
    if not text.strip():
        raise CasinoError(f"{path} is empty; check that it was saved")
    if "\0" in text:
        raise CasinoError(f"{path} is not a text file; save it as UTF-8")
    return text


def parse_json(text: str, path: Path, newest: int = FORMAT_VERSION, keep_version: bool = False) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result = dict(pairs)
        if len(result) < len(pairs):
            twice = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise CasinoError(f"{path}: the key {shown(twice)} appears twice; merge the two entries")
        return result

    try:
        document = json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise CasinoError(
            f"{path}, line {error.lineno}: not valid JSON ({error.msg}); fix that line"
        ) from None
    except CasinoError:
        raise
    except (RecursionError, ValueError):
        raise CasinoError(f"{path} is nested too deeply or has an endless number; use plain data") from None
    if isinstance(document, dict):
        check_version(document.get("format_version", FORMAT_VERSION), path, newest)
        if not keep_version:
            document.pop("format_version", None)
    return document


def read_toml(path: Path) -> dict[str, Any]:
    lines = read_text(path, SMALL).replace("\xa0", " ").split("\n")
    # Word processors change minus signs and quotes; TOML knows only the plain ones.
    text = "\n".join(re.sub("(=\\s*)[“”](.*)[“”]", r'\1"\2"', line).replace("−", "-") for line in lines)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.search(r"line (\d+)", str(error))
        line = ""
        if found:
            line = f": {shown(lines[int(found[1]) - 1].strip())}"
        raise CasinoError(
            f"{path} is not valid TOML: {error}{line}; "
            "write key = value, with text in quotes and a decimal point"
        ) from None
    check_version(document.pop("format_version", FORMAT_VERSION), path)
    return document


def check_version(version: Any, path: Path, newest: int = FORMAT_VERSION) -> None:
    if isinstance(version, str):
        raise CasinoError(
            f"{path} gives its format version as the text {shown(version)}; write a whole number"
        )
    if version not in range(1, newest + 1):
        raise CasinoError(
            f"{path} has format version {shown(version)} and this release reads {newest}; upgrade casino-env"
        )
