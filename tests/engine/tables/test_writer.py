import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridhedge.engine.errors import InputError
from gridhedge.engine.tables import Column, read_table, write_table

COLUMNS = (Column("name", text=True), Column("value"))
SEEDED = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    rows = [
        ["=1+1", -2.5, np.int64(-3)],
        ["@é", np.float64(-0.0), None],
        ["-x", "-1.50", float("nan")],
        ["a;=b", 'say "hi"', True],
    ]
    write_table(tmp_path / "out.csv", ["+name", "b", "c"], rows)
    assert (tmp_path / "out.csv").read_bytes().decode().split("\n") == [
        "'+name,b,c",
        "'=1+1,-2.5,-3",
        "'@é,0,",
        "'-x,-1.50,",
        '"a;=b","say ""hi""",1',
        "",
    ]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def rows():
        yield [1]
        raise RuntimeError

    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(RuntimeError):
        write_table(path, ["a"], rows())
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


# A line break with a separator after it looks like a row inside an unclosed quotation.
NAMES = st.from_regex(r"""[=+\-@\t\r#'/]{0,3}[ab1,;"'|=é ]{0,5}[ab1]""", fullmatch=True).filter(
    lambda name: not name.startswith(" ") and not {"\r", ","} <= set(name)
)


@SEEDED
@given(st.lists(st.tuples(NAMES, st.floats(-1e12, 1e12)), min_size=1, max_size=5))
def test_what_is_written_reads_back(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    write_table(path, ["name", "value"], rows)
    table = read_table(path, COLUMNS)
    assert list(zip(table.texts("name"), table.numbers("value"), strict=True)) == rows


@SEEDED
@given(st.text('01.,;"\n\r\t #-e%(xTotal', max_size=30))
def test_any_text_gives_finite_numbers_or_an_input_error(tmp_path_factory, rest):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_text("name,value\nG,1" + rest)
    try:
        values = read_table(path, COLUMNS).numbers("value")
    except InputError as error:
        assert str(error).startswith("noise.csv")
    else:
        assert np.isfinite(values).all()
