"""A recipe file's bytes as text that YAML can parse, however an editor saved them."""

import re
from pathlib import Path

from spatial_core.errors import InputError, warn
from spatial_core.text_encoding import LEGACY, encoding_of

_LAYOUT_SPACES = re.compile(r"(?:^|(?<=[-:,]))[ \xa0]+", re.MULTILINE)
_TYPESET_QUOTES = re.compile(
    r"(?<=[ \[{])(?:[“„]([^“”„\"\n]*)[”“]|‘([^‘’\"\n]*)’)(?= *([,\]}#]|\r?$))", re.MULTILINE
)


def recipe_text(raw: bytes, path: Path) -> str:
    encoding = encoding_of([raw])
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text. Save it as UTF-8.") from None
    if encoding == LEGACY:
        _check_code_page(text, path)
    # Text copied from a web page has no-break spaces where YAML needs plain ones.
    text = _LAYOUT_SPACES.sub(lambda spaces: " " * len(spaces[0]), text.rstrip("\x1a"))
    text = _TYPESET_QUOTES.sub(lambda quoted: f'"{quoted[1] or quoted[2] or ""}"', text)
    if not re.search(r"^ +[^\s#]", text, re.MULTILINE) or not re.search(r"^\t", text, re.MULTILINE):
        # Tabs mean one thing unless some lines are indented by them and others by spaces.
        text = re.sub(
            r"^\t+|(?<=[:,-])\t+|\t+(?=#|\r?$)",
            lambda t: "  " * len(t[0]),
            text,
            flags=re.MULTILINE,
        )
    return text


def _check_code_page(text: str, path: Path) -> None:
    """Comments may say anything. A value in another script shows as a run of odd letters."""
    lines = {number: line.partition("#")[0] for number, line in enumerate(text.splitlines(), 1)}
    doubtful = {number: line.strip() for number, line in lines.items() if not line.isascii()}
    for number, line in doubtful.items():
        if re.search(r"[^\0-\x7f]{3}|[ÂÃ][^\0-\x7f]", line):
            raise InputError(f"{path}, line {number}: not UTF-8 text. Save it as UTF-8.")
    if doubtful:
        warn(
            f"{path} is not Unicode, so line {min(doubtful)} is read as {LEGACY}: "
            f"{doubtful[min(doubtful)]!r}. If that is wrong, save the file as UTF-8."
        )
