import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from narm_cli.errors import InputError
from narm_cli.io.tables.text import LARGEST_TEXT, read_table

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=150)


@pytest.fixture(scope="module")
def parse(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "table.txt"

    def parse(content, expected_count=None):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, expected_count).values.tolist()

    return parse


@pytest.mark.parametrize(
    "text",
    [
        "0 1.5 -2\n3 4 5",
        "0,1.5;-2\n3\t4, 5\n",
        "  0   1.5  -2  \r\n\r\n3 4 5\r\n\x1a",
        "0 1.5 -2\r3 4 5",
        "# µ, 7\n% from MATLAB\n0 1.5 -2 # 8\n3 4 5",
        "0.e0 15E-1 -.2e+01\n+3 4. 5",
        "0;1,5;-2;\n;;;\n3;4;5;",
        "sep=;\n0;1,5;-2\n3;4;5",
        "0 1,5 -2\n3 4 5",
        "x,y,b-value\n0,1.5,-2\n3,4,5",
        '"x";"y";"b (s/mm²)"\n0;1,5;-2\n3;4;5',
        '0,"1,5",-2\n3,4,5',
        '"0","1.5","-2"\n"3","4","5"',
        "0\u00a01.5 \u22122\n3 4 5",
    ],
)
def test_ways_of_writing_one_table(parse, text):
    assert parse(text) == [[0, 1.5, -2], [3, 4, 5]]


@pytest.mark.parametrize(
    "heading", ["b,y,x,z", "Gradients\nbval\tg_y\tg_x\tg_z", "b-value Gy Gx Gz"]
)
def test_a_heading_tells_the_order_of_the_columns(parse, heading):
    assert parse(f"{heading}\n1000 2 1 3") == [[1, 2, 3, 1000]]


@SEEDED
@given(
    values=arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-1e6, 1e6)),
    style=st.sampled_from(
        [(s, ".") for s in (" ", "\t", ",", ", ", ";", " ; ")] + [(s, ",") for s in " \t;"]
    ),
    form=st.sampled_from(["%.6f", "%.9e", "%+.7E"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n", " # note\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
)
def test_any_style_gives_the_same_numbers(parse, values, style, form, newline, encoding):
    separator, point = style
    rows = [separator.join((form % value).replace(".", point) for value in row) for row in values]
    content = newline.join(["# 5 µm", *rows]).encode(encoding)
    np.testing.assert_allclose(parse(content, values.size), values, rtol=1e-7, atol=1e-6)


@SEEDED
@given(st.binary(max_size=30) | st.text("019.,;-+eEnaif#%\"' \t\n\r", max_size=30))
def test_any_content_is_a_table_or_an_input_error(parse, content):
    try:
        table = np.array(parse(content))
    except InputError as error:
        assert "table.txt" in str(error)
    else:
        assert table.ndim == 2 and table.size


def test_the_count_tells_separators_from_decimal_commas(parse):
    assert parse("0,1000 2000,3000", 4) == [[0, 1000, 2000, 3000]]
    assert parse("0,1000 2000,3000", 2) == [[0.1, 2000.3]]
    with pytest.raises(InputError, match="'2 000' reads as two numbers"):
        parse("0;995.5;2,000", 3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no numbers"),
        ("# only a comment", "no numbers"),
        ("1 2\n3 x", "line 2: 'x' is not a number"),
        ("#DIV/0!,2\n3,4", "line 1: '#DIV/0!' is not a number"),
        ("1_000", "not a number"),
        ("1 2 3\n\n4 5", "line 3 has 2 numbers, but line 1 has 3"),
        ("0 500 1,000", "decimals or thousands"),
        (b"\x5c\x01\0\0\0\0\x07", "not a text file"),
        pytest.param(b"1 " * LARGEST_TEXT, "limit", id="too large"),
    ],
)
def test_refusals(parse, content, message):
    with pytest.raises(InputError, match=message):
        parse(content)
