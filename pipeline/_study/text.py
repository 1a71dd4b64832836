"""Reads TOML as editors really save it."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from pipeline._messages.wording import size
from pipeline._study.limits import MAX_FILE_BYTES

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS = "cp1252"
_GZIP_MARK = b"\x1f\x8b"
_FOR_SBML = (
    "For a model in SBML, give the end of its span, as in `odesweep run {0} --until 100`, or name it in a study: "
    'sbml = "{0}".'
)
_LOOKALIKES = {r"\r+\n|\r": "\n", r"[\u00a0\u2009\u202f]": " ", r"[\ufeff\u200b\x1a]": "", r"\u2212(?=\d)": "-"}

# Slips that TOML's own message does not explain: what the line holds, and what to do.
_SLIPS = (
    (r"[“”‘’]", 'Use straight quotes (") round text.'),
    (r"–", "Use the minus sign (-), not a dash."),
    (r"\b(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"(?<![\w.])\.\d|\d\.(?!\d)", "A number needs digits on both sides of its point, as in 0.5."),
    (r"[{,]\s*\w+'+\s*=|^\s*\w+'+\s*=", 'Put a name with a prime in quotes, as in "x\'" = 0.'),
    (r"[{,]\s*\w*[^\x00-\x7f]\w*\s*=", 'Put a name with letters beyond ASCII in quotes, as in "μ" = 1.'),
    (r"\\", "Use forward slashes in paths."),
    (r"=\s*\[?\s*(?!true|false)[A-Za-z]", "Put text in quotes."),
)


def read_toml(path: Path) -> tuple[dict[str, Any], list[str]]:
    """The tables of a file, and notes on anything that had to be assumed."""
    with path.open("rb") as file:
        raw = file.read(MAX_FILE_BYTES + 1)
    if len(raw) > MAX_FILE_BYTES:
        raise ValueError(f"the limit for a study file is {size(MAX_FILE_BYTES)}.")
    if raw.startswith(_GZIP_MARK):
        raise ValueError(f"this is compressed with gzip, and not a study. {_FOR_SBML.format('model.xml.gz')}")
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        raise ValueError(_stray_byte(raw, encoding, error.start)) from None
    notes = [f"{path.name} is not UTF-8, so it was read as Windows-1252."] if encoding == _WINDOWS else []
    if _plain(text).lstrip().startswith("<"):
        raise ValueError(f"this is XML, and not a study. {_FOR_SBML.format('model.xml')}")
    return _parse(_plain(text)), notes


def _plain(text: str) -> str:
    """Undo what systems and pasting do to text, and the eye cannot see."""
    for odd, plain in _LOOKALIKES.items():
        text = re.sub(odd, plain, text)
    return unicodedata.normalize("NFC", text)


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # TOML starts with an ASCII character, so a zero byte beside it gives away unmarked UTF-16.
    if 0 in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        # Windows-1252 hardly ever spells a UTF-8 character by chance, and would garble those that are there.
        if raw.decode("utf-8", errors="ignore").isascii():
            return _WINDOWS
    return "utf-8"


def _stray_byte(raw: bytes, encoding: str, position: int) -> str:
    number = _plain(raw[:position].decode(encoding, errors="replace")).count("\n") + 1
    line = _plain(raw.decode(encoding, errors="replace")).split("\n")[number - 1].strip()[:200]
    return (
        f"this is not text in a known encoding: line {number} has a stray byte, 0x{raw[position]:02X}.\n    {line}\n"
        "Type that character again, and save the study as UTF-8."
    )


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("its lists or tables are nested too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        message = f"this is not valid TOML. {error}."
        if place := re.search(r"at line (\d+)", str(error)):
            line = text.split("\n")[int(place[1]) - 1].strip()[:200]
            advice = next((advice for slip, advice in _SLIPS if re.search(slip, line)), "")
            message += f"\n    {line}\n{advice}"
        raise ValueError(message.rstrip()) from None
