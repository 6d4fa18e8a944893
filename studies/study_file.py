"""Read study.toml and apply overrides. An error names the row or the override."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from gridhedge.engine.errors import InputError, did_you_mean
from gridhedge.engine.limits import check_limit
from gridhedge.engine.tables.text import open_text
from gridhedge.models.catalogue import MODELS, load_model
from gridhedge.models.interface import Model
from gridhedge.models.settings import Section, StudySettings
from gridhedge.studies.study_keys import complaint, section_at

_MAX_STUDY_BYTES = 1_000_000
_SYNTAX_HINTS = (
    (r"[“”‘’]", " Use straight quotes."),
    (r"=\s*-?\d+,\d", " Write numbers with a decimal point, and no commas."),
    (r"=\s*[\d.]+\s*%", " Write 5% as 0.05."),
    (r"=\s*(True|False|TRUE|FALSE)\b", " Write true and false in lower case."),
    (r'=\s*".*\\', " Write paths with forward slashes, or in single quotes."),
    (r"=\s*-?(\.\d|\d+\.(\s|$))", " Write a digit on each side of a decimal point."),
    (r"=\s*[A-Za-z./]", " Text needs quotes."),
)


@dataclass(frozen=True)
class Study:
    path: Path
    model: Model
    settings: StudySettings


def read_study(path: Path, overrides: Mapping[str, object]) -> Study:
    """`overrides` maps keys such as "risk.epsilon" to values."""
    text, overrides = _read_text(path), _flattened(overrides)
    content = _parse(text, path)
    places = _Places(path.name, text, overrides)
    model = _model_of({**content, **overrides}, places)
    _override(content, overrides, model.settings, places)
    try:
        settings = model.settings.model_validate(content, context={"folder": path.parent})
    except ValidationError as error:
        # A misspelt key also shows as a missing one; the misspelling is the news.
        first = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        keys = [str(key) for key in first["loc"]]
        raise places.error(keys, complaint(first, keys, model.settings)) from None
    return Study(path, model, settings)


def _flattened(overrides: Mapping[str, object], prefix: str = "") -> dict[str, object]:
    """A table of overrides changes the keys that it names, and leaves the section's others."""
    flat: dict[str, object] = {}
    for key, value in overrides.items():
        name = f"{prefix}{key}"
        flat |= _flattened(value, f"{name}.") if isinstance(value, Mapping) else {name: value}
    return flat


def _read_text(path: Path) -> str:
    if path.is_file():
        check_limit(path.name, path.stat().st_size, _MAX_STUDY_BYTES, "bytes in a study file")
    text = open_text(path, "TOML").read()
    return re.sub(r"\r\n?", "\n", text).replace("\xa0", " ")


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path.name}: this is nested too deeply to be a study.") from None
    except ValueError as error:
        found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error))
        if not found:
            raise InputError(f"{path.name}: this is not valid TOML: {error}.") from None
        line = text.split("\n")[int(found[2]) - 1].strip()[:200]
        hint = next((hint for form, hint in _SYNTAX_HINTS if re.search(form, line)), "")
        raise InputError(
            f"{path.name}, row {found[2]} ({line}): this is not valid TOML: {found[1]}.{hint}"
        ) from None


@dataclass(frozen=True)
class _Places:
    """Where the user gave a key."""

    file: str
    text: str
    overrides: Mapping[str, object]

    def error(self, keys: Sequence[str], cause: str) -> InputError:
        name = ".".join(keys)
        for key in self.overrides:
            if f"{key}.".startswith(f"{name}."):
                return InputError(f"{self.file}, --set {key}: {cause}")
        row = self._row(name)
        return InputError(f"{self.file}{f', row {row}' if row else ''}: {cause}")

    def _row(self, name: str) -> int | None:
        section = ""
        for row, line in enumerate(self.text.split("\n"), start=1):
            bare = re.sub(r"""[\s"']""", "", line)
            if heading := re.match(r"\[+([^\]]*)\]", bare):
                section = f"{heading[1]}."
                if heading[1] == name:
                    return row
            elif "=" in bare and section + bare.split("=")[0] == name:
                return row
        return None


def _model_of(content: Mapping[str, object], places: _Places) -> Model:
    name, choices = content.get("model"), f"The models are: {', '.join(MODELS)}."
    if name is None:
        for key in content:
            if hint := did_you_mean(key, ["model"]):
                raise places.error([key], f'there is no key "{key}".{hint}')
        raise places.error(["model"], f'the key "model" is missing. {choices}')
    if (folded := str(name).strip().lower()) not in MODELS:
        hint = did_you_mean(folded, MODELS) or f" {choices}"
        raise places.error(["model"], f'there is no model "{name}".{hint}')
    return load_model(folded)


def _override(
    content: dict[str, Any], overrides: Mapping[str, object], root: type[Section], places: _Places
) -> None:
    for name, value in overrides.items():
        *sections, key = name.split(".")
        table = content
        for section in sections:
            table = table.setdefault(section, {})
            if not isinstance(table, dict):
                raise places.error([name], f'"{section}" is not a section.')
        if known := section_at(root, sections):
            for void in known.displaces.get(key, ()):
                if ".".join([*sections, void]) not in overrides:
                    table.pop(void, None)
        table[key] = value
