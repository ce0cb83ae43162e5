import csv
import io
import warnings

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import bayes_sofr as bs

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)

NUMBERS = st.one_of(
    st.floats(allow_nan=False, allow_infinity=False),
    st.integers(-(10**7), 10**7).map(lambda count: count / 1000),
    st.just(np.nan),
)
LEVELS = ["a", "None", "Zürich", "New York", "x;y", "p,q", 'the "best"', "two\nlines", "=1+1"]
HEADERS = {"nir_{}": "nir", "nir.{}": "nir", "X{}": "curve", "{}": "curve", "{} nm": "curve"}


@st.composite
def tables_and_files(draw):
    count = draw(st.integers(2, 6))
    grid = draw(st.lists(st.integers(20, 4000), min_size=4, max_size=7, unique=True))
    points = [f"{point / 2:g}" for point in grid]
    # y shows the decimal mark, without which a file of numbers such as 1.234 is ambiguous.
    y = [row + 0.25 for row in range(count)]
    levels = [draw(st.sampled_from(LEVELS)) for _ in range(count)]
    values = [[draw(NUMBERS) for _ in range(count)] for _ in points]
    header = draw(st.sampled_from(list(HEADERS)))
    names = [f"{HEADERS[header]}_{point}" for point in points]
    table = pd.DataFrame({"y": y, "variété": levels, **dict(zip(names, values, strict=True))})

    sep, mark = draw(st.sampled_from(",;\t")), draw(st.sampled_from(".,"))
    gap, pad = draw(st.sampled_from(["", "NA", "NaN", "#N/A"])), draw(st.sampled_from(["", " "]))

    def number(value):
        return gap if np.isnan(value) else repr(value).replace(".", mark)

    rows = [["y", "variété", *(header.format(point.replace(".", mark)) for point in points)]]
    rows[0] = [f"{pad}{name}{pad}" for name in rows[0]]
    rows += [[number(y[i]), levels[i], *(number(x[i]) for x in values)] for i in range(count)]
    if draw(st.booleans()):
        rows = [[str(position or ""), *row] for position, row in enumerate(rows)]
    if draw(st.booleans()):
        rows = [[*row, ""] for row in rows]
    if draw(st.booleans()):
        rows.insert(
            draw(st.integers(1, len(rows))), draw(st.sampled_from([[], [""] * len(rows[0])]))
        )
    titles = draw(
        st.sampled_from([[], [["Spectra, batch 7"], []], [["Scans", "32"], ["Gain", "2"]]])
    )
    stream = io.StringIO()
    csv.writer(
        stream,
        delimiter=sep,
        lineterminator=draw(st.sampled_from(["\n", "\r\n"])),
        quoting=draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    ).writerows(titles + rows)
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return table, stream.getvalue().encode(encoding)


@seeded
@given(tables_and_files())
def test_a_table_in_any_dialect_reads_back_equal(case):
    table, content = case
    assert_frame_equal(bs.read_csv(io.BytesIO(content)), table, check_exact=True)


PIECES = [
    *',,,;\t\n\n\n\r" .-#é',
    "1",
    "2.5",
    "900",
    "y",
    "x_1",
    "NA",
    "inf",
    "X.5",
    "007",
    "Total",
]


@seeded
@given(
    st.one_of(
        st.lists(st.sampled_from(PIECES), max_size=40).map("".join).map(str.encode), st.binary()
    ),
    st.booleans(),
)
def test_any_bytes_give_a_table_or_an_input_error(content, transpose):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bs.InputWarning)
        try:
            table = bs.read_csv(io.BytesIO(content), transpose=transpose)
        except bs.InputError:
            return
    assert table.columns.is_unique
    assert not table.empty
