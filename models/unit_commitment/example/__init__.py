"""The `ieee24` example: the files beside this one, and a week of generated records."""

from importlib.resources import files as package_files

from gridhedge.scenarios.synthetic import synthetic_records

_DERS = ("D1", "D2", "D3", "D4")
_RECORDS_SEED = 3


def files() -> dict[str, str]:
    here = package_files(__name__)
    texts = {
        name: (here / name).read_text(encoding="utf-8") for name in ("study.toml", "README.md")
    }
    for table in (here / "case").iterdir():
        texts[f"case/{table.name}"] = table.read_text(encoding="utf-8")
    times, metered = synthetic_records(_DERS, seed=_RECORDS_SEED)
    rows: list[tuple[str, ...]] = [("time", *_DERS)]
    rows += [(time, *(f"{mw:.3f}" for mw in row)) for time, row in zip(times, metered, strict=True)]
    texts["records.csv"] = "".join(",".join(row) + "\n" for row in rows)
    return texts
