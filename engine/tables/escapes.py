"""Keeping text from being run as a formula, or skipped as a comment, and getting it back."""

import re
import unicodedata

_RISKY = re.compile(r"'*[=+\-@\t\r#]")
_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_EXCEL_TEXT = re.compile(r'="([^"]*)"')
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060"))


def escape(text: str) -> str:
    """Put the apostrophe that marks text in a spreadsheet before anything that looks active."""
    return f"'{text}" if _RISKY.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text


def unescape(cell: str) -> str:
    """The text that a cell stands for."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE)).replace("\xa0", " ")
    cell = cell.strip()
    if cell.startswith("'") and _RISKY.match(cell):
        return cell[1:]
    wrapped = _EXCEL_TEXT.fullmatch(cell)
    return wrapped[1] if wrapped else cell
