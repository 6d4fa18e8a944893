"""The columns that a reader expects, and how headings are matched to them."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

_UNIT = re.compile(r"(.*\S)\s*[(\[]([^()\[\]]*)[)\]]", re.DOTALL)
_SPACING = re.compile(r"[\s_-]+")
_TOTAL = re.compile(r"(.* )?((sub)?totals?|totale|totaal|sum|summe|gesamt)( .*)?")
_REMARK = re.compile(r"(note|comment|remark|description)s?|unnamed: \d+|index|id|row|no\.?|#|")


@dataclass(frozen=True)
class Column:
    """`units` may follow the heading in brackets, or stand beside a number. The first is shown."""

    name: str
    units: tuple[str, ...] = ()
    aliases: tuple[str, ...] = ()
    text: bool = False
    optional: bool = False

    def find(self, headings: Sequence[str]) -> list[int]:
        """The positions headed by this name or, failing that, by the first alias present."""
        keys = [keyword(split_unit(heading)[0]) for heading in headings]
        for name in map(keyword, (self.name, *self.aliases)):
            if name in keys:
                return [position for position, key in enumerate(keys) if key == name]
        return []

    def takes_unit(self, unit: str) -> bool:
        return keyword(unit) in ("", *map(keyword, self.units))


def keyword(heading: str) -> str:
    """The same for `p_max`, `P max` and `PMax`."""
    return folded(heading).replace(" ", "").lstrip("#")


def folded(name: str) -> str:
    """A user's name without its letter case and its style of spacing: `1_1` is still not `11`."""
    return _SPACING.sub(" ", unicodedata.normalize("NFKC", name).casefold()).strip()


def split_unit(heading: str) -> tuple[str, str]:
    """`p_max (MW)` gives `p_max` and `MW`."""
    match = _UNIT.fullmatch(heading)
    return (match[1], match[2].strip()) if match else (heading, "")


def names_a_total(label: str) -> bool:
    return bool(_TOTAL.fullmatch(folded(split_unit(label)[0]).rstrip(":")))


def names_a_remark(heading: str) -> bool:
    """Whether the heading is that of notes or of row numbers."""
    return bool(_REMARK.fullmatch(folded(heading)))
