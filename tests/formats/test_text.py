import bz2
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import pytest

from gpucal import read_pairs
from gpucal._base.errors import InputError
from tests.tables import EPOCH, PAIRS, ROWS, as_text, rows_of

CLEAN = as_text()
HEADER, BODY = CLEAN.split("\n", 1)
POSITIONS = {name: at for at, name in enumerate(PAIRS)}


def savetxt(**keywords):
    text = io.StringIO()
    np.savetxt(text, np.column_stack(list(PAIRS.values())), **keywords)
    return text.getvalue()


def each_line(change, text=CLEAN):
    return "".join(change(line) + "\n" for line in text.splitlines())


FORMS = {
    "commas": CLEAN,
    "tabs": as_text("\t"),
    "semicolons": as_text(";"),
    "bars": as_text("|"),
    "decimal commas": as_text(";").replace(".", ","),
    "tabs and decimal commas": as_text("\t").replace(".", ","),
    "aligned": pd.DataFrame(PAIRS).to_string(index=False),
    "aligned with row numbers": pd.DataFrame(PAIRS).to_string(),
    "aligned with tabs": HEADER.replace(",", "\t\t") + "\n" + BODY.replace(",", "\t"),
    "aligned with remarks": HEADER.replace(",", " ")
    + "\n"
    + each_line("{} # ok".format, BODY.replace(",", " ")),
    "padding": as_text(" , "),
    "savetxt": savetxt(header="ch1 ch2 t1 t2 s12"),
    "savetxt with commas": savetxt(header=HEADER, delimiter=","),
    "savetxt with a spaced header": savetxt(header="run 7\nch1 ch2 t1 t2 s12", delimiter=","),
    "labelled header": savetxt(header="columns: ch1 ch2 t1 t2 s12"),
    "comments": "# t1, t2 in ns\n" + CLEAN.replace("\n2,", "\n  # checked, twice\n2,") + "#end",
    "an old header in a comment": "# ch2,ch1,t1,t2,s12\n" + CLEAN,
    "title": "Run 12, ch1 against ch2\n2024\n\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n2,", "\n\n,,,,\n  \n2,") + ",,,,\n\n",
    "pandas index": pd.DataFrame(PAIRS).to_csv(),
    "letter case": " CH1 ,Ch2,T1, T2,S12\n" + BODY,
    "quoted": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "trailing commas": each_line("{},".format),
    "trailing commas below the header": HEADER + "\n" + each_line("{},".format, BODY),
    "joined files": CLEAN.replace("\n30,", f"\n\ufeff{HEADER}\n30,"),
    "a note of two lines": HEADER + ",note\n" + each_line('{},"one,\ntwo"'.format, BODY),
    "IDs as floats": as_text(columns=PAIRS | {"ch1": PAIRS["ch1"] * 1.0}),
    "typographic minus": CLEAN.replace("-", "−"),
    "Fortran exponent": CLEAN.replace("1010.5", "1.0105D+03"),
    "no last newline": CLEAN.rstrip(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": ("Zeiten in µs für Süd\n" + CLEAN).encode("cp1252"),
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
}


@pytest.mark.parametrize("in_pieces", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_ordinary_forms_read_as_the_clean_one(form, in_pieces, write, request):
    if in_pieces:
        request.getfixturevalue("small_chunks")
    pairs = read_pairs(write(FORMS[form]))
    assert (rows_of(pairs), pairs.dropped, pairs.warnings) == (ROWS, {}, ())


REFUSED = {
    "": "is empty",
    "\n \n": "is empty",
    HEADER: "no usable pairs",
    BODY: "no header.*--column ch1=",
    "0,1,2,3,4\n" + BODY: "line 1: .* header of column numbers",
    CLEAN.replace("t2", "tdc"): "no column t2. Its columns are: ch1, ch2, t1, tdc, s12",
    CLEAN.replace("s12", "x"): "--column s12=NAME.*--speed V.*--s12 0",
    CLEAN.replace("s12", "T1"): "2 columns named t1",
    "channel,time\n1,2.5\n": "gpucal pairs",
    "# a\n\n" + CLEAN.replace("\n30,1,3.5", "\n# b\n30,1,3.x"): "line 7: t1 is '3.x'",
    CLEAN.replace("\n30,", "\n30.5,"): "line 4: ch1 holds 30.5",
    CLEAN.replace("3.5,", "3,5,"): "line 4: the row is too long",
    CLEAN[:-9]: "line 5: the row is cut short",
    CLEAN.replace("1010.5", '"1,010.5"'): "line 2: .* thousands",
    CLEAN.replace("1010.5", "#DIV/0!"): "line 2: t1 is '#DIV/0!'",
    CLEAN.replace("1010.5", "true"): "line 2: t1 is 'true'",
    CLEAN.replace("\n1,", "\nid,id,early,late,0\n1,"): "line 2: t1 is 'early'",
    HEADER + "\n1,2,99999999999999999999,3,0\n": "line 2: .* no 64-bit number",
    HEADER + ",note\n" + each_line("{},ok".format, BODY).replace("ok", '"ok', 1): "line 2: a quote",
    HEADER + "\n1,2,3,4,0,\n1,2,3,5,4,0\n": "line 3: the row is too long",
    HEADER + ",note\n" + each_line('{},"'.format, BODY): "line 2: a quote runs on",
    "ch1;ch2;t1;t2;s12\n1;2;1.234;12.345;0\n": "decimals or thousands",
    "ch1\tch2\tt1\tt2\ts12\n1\t2\t1,234\t12,345\t0\n": "decimals or thousands",
    "ch1;ch2;t1;t2;s12\n1;2;1,5;2;0\n1;2;1.234;2;0\n": "line 3: t1 is '1.234'",
    savetxt(header="ch1 ch2 t1 t2 s12") + savetxt(header="ch1 ch2 t2 t1 s12"): "second header",
    CLEAN + "\0\0\0": "binary file of an unknown format",
    "x" * 3_000_000: "line of over",
    gzip.compress(CLEAN.encode(), mtime=0)[:-12]: "truncated or corrupt",
}


@pytest.mark.parametrize(("content", "cause"), REFUSED.items(), ids=range(len(REFUSED)))
def test_a_refusal_names_the_file_and_the_cause(content, cause, write):
    with pytest.raises(InputError, match=f"table.csv.*{cause}"):
        read_pairs(write(content))


def test_line_numbers_hold_across_chunks(write, small_chunks):
    with pytest.raises(InputError, match=r"line 6: t2 is 'x'"):
        read_pairs(write(CLEAN.replace("\n30", "\n\n30").replace("19.5", "x")))


@pytest.mark.parametrize(
    "text", [BODY, "# ch1 ch2 and times\n" + BODY, "a,b,c,d,e\n" + BODY, savetxt()]
)
def test_columns_by_position(text, write):
    assert rows_of(read_pairs(write(text), columns=POSITIONS)) == ROWS


def test_the_first_row_of_names_is_no_header(write):
    pairs = read_pairs(write("A,B,5,3,0\nB,C,1,2,0\n"), columns=POSITIONS)
    assert rows_of(pairs) == [("A", "B", 2), ("B", "C", -1)]


@pytest.mark.parametrize("start", [EPOCH, 2**64 - 100, -EPOCH])
@pytest.mark.parametrize("ending", ["", ".0"])
@pytest.mark.parametrize("gap", ["", "nan", " NA "])
def test_large_integer_times_stay_exact_beside_an_empty_cell(start, ending, gap, write):
    text = f"{HEADER}\n1,2,{start + 3}{ending},{start}{ending},0\n1,2,{gap},{start}{ending},0\n"
    pairs = read_pairs(write(text))
    assert (rows_of(pairs), pairs.dropped, pairs.warnings) == ([(1, 2, 3)], {"empty t1": 1}, ())


def test_times_printed_from_floats_are_known_as_coarse(write):
    pairs = read_pairs(write(f"{HEADER}\n1,2,{EPOCH + 300:.1f},{EPOCH:.1f},0\n"))
    assert "steps of 2.6e+02 ns" in pairs.warnings[0]


def test_dates_are_read_to_the_nanosecond(write):
    text = f"{HEADER}\n1,2,2026-01-01T00:00:00.000000004,2025-12-31 23:59:59.999999999,0\n"
    assert rows_of(read_pairs(write(text))) == [(1, 2, 5)]


@pytest.mark.parametrize("spell", [str, hex])
def test_ids_of_64_bits(spell, write):
    text = f"{HEADER}\n{spell(2**64 - 1)},{spell(2**62 + 1)},5,3,0\n"
    assert rows_of(read_pairs(write(text))) == [(2**64 - 1, 2**62 + 1, 2)]


def test_a_number_is_one_channel_wherever_names_begin(write, small_chunks):
    pairs = read_pairs(write(f"{HEADER}\n07,8,5,3,0\n9,7.0,5,3,0\n ? ,007,1,0,0\n7,?,1,0,0\n"))
    assert pairs.channels.tolist() == ["7", "8", "9", "?"]
    assert "read as channels too: '?'" in pairs.warnings[0]


def test_a_spreadsheet_error_in_the_first_cell_is_counted(write):
    assert read_pairs(write(CLEAN + "#N/A,2,3,4,0\n")).dropped == {"empty ch1": 1}


def test_names_in_a_code_page_come_with_a_warning(write):
    pairs = read_pairs(write(f"{HEADER}\nSüd,Nord,5,3,0\n".encode("cp1252")))
    assert rows_of(pairs) == [("Süd", "Nord", 2)]
    assert "Windows-1252" in pairs.warnings[0]
