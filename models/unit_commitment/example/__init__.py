"""The `ieee24` example: the files beside this one."""

from importlib.resources import files as package_files

_FILES = ("study.toml", "README.md", "records.csv", "history.toml", "last-week.csv")


def files() -> dict[str, str]:
    here = package_files(__name__)
    found = {name: here / name for name in _FILES}
    found |= {f"case/{table.name}": table for table in (here / "case").iterdir()}
    return {name: file.read_text(encoding="utf-8") for name, file in found.items()}
