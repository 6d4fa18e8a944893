"""Dates and times as people and programs spell them."""

import re
from dataclasses import dataclass
from datetime import date

import numpy as np

from gridhedge.engine.arrays import Ints
from gridhedge.engine.errors import InputError
from gridhedge.engine.tables.table import Table

DAY = 86_400
HOUR = 3_600
EPOCH = date(1970, 1, 1)

_MONTH_NAMES = (
    "january januar janvier",
    "february februar février",
    "march märz marts mars",
    "april avril",
    "may mai maj",
    "june juni juin",
    "july juli juillet",
    "august août",
    "september sept septembre",
    "october oktober octobre",
    "november novembre",
    "december dezember décembre",
)
_MONTHS = {
    spelling: number
    for number, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for spelling in (name, name[:3])
    if spelling != "jui"
}
# Names with several meanings (CST, IST) are left out, so they are refused.
_ZONE_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2},
    **{"eet": 2, "eest": 3, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6},
    **{"pst": -8, "pdt": -7, "aest": 10, "aedt": 11, "jst": 9, "nzst": 12, "nzdt": 13},
}
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)(day|s|sday|nesday|rs?|rsday|urday)?\b")
_DATE_WORD = re.compile(r"(\d+)(?:st|nd|rd|th)?|([^\W\d_年月日]+)")
_TIME_START = re.compile(
    r"(?:(?<=\d)[t_]|,? (?:at |- )?|(?<=\d{4}):)"
    r"(?=\d\d?[:h]\d\d|\d\d? ?[ap]\.?m\b|\d\d\.\d\d(?:\.\d\d)?$)"
    r"|(?<=^\d{8})[t_ ]?(?=\d{4}(?:\d\d)?(?!\d))|(?<=\d{4}-\d\d-\d\d)[t ](?=\d)"
)
_TIME = re.compile(
    r"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>[a-z]+)?"
    r" ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>[0-5]\d)?)?(?: ?\[.*\]| [a-z]+)?"
)
_COUNT = re.compile(r"\d{5}([.,]\d+)?|1\d{9}(\.\d+)?|1\d{12}")
_SPREADSHEET_DAYS_AT_EPOCH = 25_569
_YEARS = range(1900, 2200)
_MOST_OFFSETS = 3
"""UTC, winter and summer. More are the ends of spans such as 09:00-10:00, taken for offsets."""
_ADVICE = "Write it as 2024-03-31 14:05."


@dataclass(frozen=True)
class Stamps:
    """Seconds since 1970 on the clock shown, and that clock's lead on UTC where it is given."""

    clock: Ints
    offsets: Ints | None


def looks_like_date(text: str) -> bool:
    return any(day is not None for day in _readings(_split(text)[0]).values())


def read_stamps(table: Table, name: str, date_name: str | None = None) -> Stamps:
    """A column of times, to the second. With `date_name`, the dates stand in that column."""
    texts = table.texts(name)
    if date_name:
        texts = [f"{day} {time}" for day, time in zip(table.texts(date_name), texts, strict=True)]
    column = _TimeColumn(table, texts)
    stamps = column.counted() or column.spelt()
    clock, offsets = zip(*(stamps[text] for text in texts), strict=True)
    zoned = np.array([offset is not None for offset in offsets])
    if zoned.any() and not zoned.all():
        raise column.error(
            texts[zoned.argmin()],
            f"has no UTC offset, unlike row {table.rows[zoned.argmax()]}. Give all or none one.",
        )
    if len(set(offsets)) > _MOST_OFFSETS:
        raise column.error(texts[0], f"starts a column of spans or of many zones. {_ADVICE}")
    return Stamps(np.array(clock), np.array(offsets) if zoned.all() else None)


class _TimeColumn:
    """Each different text is read once, and the column as a whole settles the order of a date."""

    def __init__(self, table: Table, texts: list[str]) -> None:
        self._table, self._texts = table, texts

    def error(self, text: str, cause: str) -> InputError:
        return self._table.error(self._texts.index(text), f'time "{text[:60]}" {cause}')

    def counted(self) -> dict[str, tuple[int, int | None]]:
        """Unix seconds or milliseconds, or a spreadsheet's days, if the column holds only those."""
        if not all(map(_COUNT.fullmatch, self._texts)):
            return {}
        counts = {text: float(text.replace(",", ".")) for text in self._texts}
        if min(counts.values()) >= 1e9:
            return {text: (round(n / 1e3 if n > 1e11 else n), 0) for text, n in counts.items()}
        if max(counts.values()) >= 1e9 or min(counts.values()) < _SPREADSHEET_DAYS_AT_EPOCH:
            return {}
        days = {text: count - _SPREADSHEET_DAYS_AT_EPOCH for text, count in counts.items()}
        return {text: (round(count * DAY), None) for text, count in days.items()}

    def spelt(self) -> dict[str, tuple[int, int | None]]:
        parts = {text: _split(text) for text in dict.fromkeys(self._texts)}
        first_with_day: dict[str, str] = {}
        times: dict[str, tuple[int, int | None]] = {}
        for text, (day, time) in parts.items():
            first_with_day.setdefault(day, text)
            if time not in times:
                if (parsed := time_of_day(time)) is None:
                    raise self.error(text, f"has no valid time of day or zone. {_ADVICE}")
                times[time] = parsed
        days = self._days(first_with_day)
        return {
            text: (days[day] * DAY + times[time][0], times[time][1])
            for text, (day, time) in parts.items()
        }

    def _days(self, examples: dict[str, str]) -> dict[str, int]:
        readings = {day: _readings(day) for day in examples}
        orders = ["dmy", "mdy", "ymd"]
        settled_by = ""
        for day, reading in readings.items():
            if all(value is None for value in reading.values()):
                raise self.error(examples[day], f"is not a date. {_ADVICE}")
            left = [order for order in orders if reading.get(order) is not None]
            if not left:
                cause = f'has its day and month in another order than "{settled_by}". {_ADVICE}'
                raise self.error(examples[day], cause)
            if left != orders:
                orders, settled_by = left, examples[day]
        options = {
            order: {day: reading[order] or 0 for day, reading in readings.items()}
            for order in orders
        }
        chosen, *others = _plausible(options)
        for day, value in chosen.items():
            if rivals := [other[day] for other in others if other[day] != value]:
                one, other = (np.datetime64(each, "D") for each in (value, rivals[0]))
                raise self.error(
                    examples[day],
                    f"is ambiguous: it may be {one} or {other}, and no other row settles it. "
                    "Write dates as year-month-day, with four digits for the year.",
                )
        return chosen


def _plausible(options: dict[str, dict[str, int]]) -> list[dict[str, int]]:
    """Drop a reading with a two-digit year first if it spreads the days over more years."""
    spans = {order: max(days.values()) - min(days.values()) for order, days in options.items()}
    if spans.get("ymd", 0) > min(spans.values()) + 360:
        return [days for order, days in options.items() if order != "ymd"]
    return list(options.values())


def _split(text: str) -> tuple[str, str]:
    """The date and the time of day."""
    text = " ".join(text.casefold().split())
    match = _TIME_START.search(text)
    return (text[: match.start()], text[match.end() :]) if match else (text, "0")


def _readings(text: str) -> dict[str, int | None]:
    """Days since 1970 under each order of day, month and year. A plain date suits all orders."""
    words = [number or name for number, name in _DATE_WORD.findall(_WEEKDAY.sub("", text[:60]))]
    if len(words) == 1 and len(words[0]) == 8 and words[0].isdigit():
        words = [words[0][:4], words[0][4:6], words[0][6:]]
    if len(words) != 3:
        return {}
    first, second, third = words
    readings = {
        "dmy": _day_number(third, second, first),
        "mdy": _day_number(third, first, second),
        "ymd": _day_number(first, second, third),
    }
    if len(first) == 4 and first.isdigit():
        return dict.fromkeys(readings, readings["ymd"])
    if not first.isdigit() or not second.isdigit():
        return dict.fromkeys(readings, readings["dmy" if first.isdigit() else "mdy"])
    if "." in text:
        # No convention writes the month first between full stops.
        del readings["mdy"]
    return readings


def _day_number(year: str, month: str, day: str) -> int | None:
    try:
        number = int(year)
        if len(year) == 2:
            number += 2000 if number < 70 else 1900
        found = date(number, _MONTHS.get(month) or int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return (found - EPOCH).days if number in _YEARS else None


def time_of_day(text: str) -> tuple[int, int | None] | None:
    """Seconds since midnight, and the UTC offset if there is one."""
    match = _TIME.fullmatch(text)
    if not match or (match["zone"] and match["zone"] not in _ZONE_HOURS):
        return None
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    seconds = hour * HOUR + minute * 60 + round(second)
    if minute > 59 or second >= 60 or seconds > DAY or int(match["hours"] or 0) > 14:
        return None
    if match["sign"]:
        offset = int(match["hours"]) * HOUR + int(match["minutes"] or 0) * 60
        return seconds, offset if match["sign"] == "+" else -offset
    return seconds, _ZONE_HOURS[match["zone"]] * HOUR if match["zone"] else None
