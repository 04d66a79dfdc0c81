"""Tables as people save them give the numbers of a clean one, or an error with cause and line."""

import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from evodg.errors import EvodgError
from evodg.kernels import from_table, read_prony
from evodg.tables.text import SIZE_LIMIT

TIMES = [0, 0.001, 0.5, 2, 40, 1500, 25000]
VALUES = [2500.5, 2490, 1714.266, 1400, 1200.25, 980, 410.125]
ROWS = list(zip(TIMES, VALUES, strict=True))

pytestmark = pytest.mark.filterwarnings("ignore::evodg.kernels.PoorFitWarning")


def body(pattern="{},{}", rows=ROWS):
    return "".join(pattern.format(*row) + "\n" for row in rows)


def german(text):
    return text.translate(str.maketrans(".,", ",."))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    def save(content, encoding="utf-8"):
        path = tmp_path_factory.getbasetemp() / "table.csv"
        path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        return path

    return save


def assert_clean(kernel):
    assert kernel.fit.times.tolist() == TIMES
    assert kernel.fit.values.tolist() == VALUES


@pytest.mark.parametrize("delimiter", [",", ", ", ";", " ; ", "\t", " ", "    ", "|"])
@given(
    comma=st.booleans(),
    quoted=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Prüfung 7, bei 23 °C", "# run 3; 2 samples", "% 1 2", "2024 data"]),
    header=st.sampled_from([[], [("t", "E")], [("Zeit", "Modul"), ("µs", "N/mm²")]]),
    rows=st.permutations(ROWS),
)
def test_dialects(saved, delimiter, comma, quoted, encoding, newline, title, header, rows):
    cells = [[german(str(x)) if comma else str(x) for x in row] for row in rows]
    quote = '"' * (quoted or comma and "," in delimiter)
    lines = [delimiter.join(quote + cell + quote for cell in row) for row in header + cells]
    kernel = from_table(saved(newline.join([title, *lines]), encoding))
    assert_clean(kernel)
    assert kernel.fit.units == (("µs", "N/mm²") if len(header) == 2 else ("", ""))


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\nt;E\n" + body("{};{};;") + ";;;\n",
        "Sample,PMMA\nTemperature,23\nPoints,7\n\nt,E\n" + body(),
        "Temperature,23\n" + body(),
        "Frequency of sampling: adaptive\nt,E\n" + body(),
        "t,E\ns,1\n" + body(),
        "t,E\n# dry, annealed\n" + body("{},{} # checked"),
        "# Temperature 23 C, strain 1 %\n" + body(),
        "# Frequency plays no part here\n" + body(),
        "t\t\tE\n" + body("{}\t{}").replace("\t2", "\t\t2"),
        "t,23\n" + body(),
        "T,E\n" + body(),
        "E,t\n" + body("{1},{0}"),
        "Modulus (MPa)\tStep time (s)\n" + body("{1}\t{0}"),
        ",time,modulus,note\n" + body("7,{},{},run 3 of 4 x"),
        "T [°C];Time [s];E(t) [MPa]\n" + body("23;{};{}"),
        "Time (s) Relaxation modulus (MPa)\n" + body("{} {}"),
        "# t E\n" + body("  {:.18e}  {:.18e}"),
        '"Time\n(s)","Modulus\n(MPa)"\n' + body(),
        "t\tE\tnote\n" + body("{}\t{}\tsample A"),
        body("{:,};{:,}"),
        german(body("{:,};{:,}")),
        german(body("{:,}\t{:,}")).replace(".", "\u00a0"),
        body("{:.8E} {:.8E}").replace("E", "D"),
        body() + "End of data\n\x1a",
        body() + "Mean,1527.9\n",
        "7\n" + body("{} {}"),
        "7 3\n# t E T\n" + body("{} {} 23"),
        "# points\n8\n\n# t E\n" + body("{} {}"),
        "# sample\t\t\n#\t\t\n" + body("{}\t{}"),
        "Range,20,30\n# ,t,E\n" + body(",{},{}"),
        "Points:\t1\t7\nData:\tTime\tStress\tModulus\n\t[s]\t[Pa]\t[Pa]\n" + body("{}\t3\t{}"),
        "Points:;1;7\nData:;No.;Time;Stress;Modulus\n;;[s];[Pa];[Pa]\n" + body(";1;{};3;{}"),
        ",t,E,note\n,s,Pa,-\n" + body("7,{},{}"),
        "t;strain;stress\n" + body("{};0.01;{}"),
    ],
    ids=lambda text: text[:24],
)
def test_layouts(saved, text):
    assert_clean(from_table(saved(text)))


@pytest.mark.parametrize("columns", [("Zeit", "B"), ("zeit [s]", "b"), (1, 3), ("Zeit", -1)])
def test_columns_by_name_or_number(saved, columns):
    path = saved("Nr;Zeit [s];A;B\n" + body("1;{};5;{}") + "2;;5;\n")
    assert_clean(from_table(path, columns=columns))


def test_names_in_another_code_page(saved):
    path = saved("время;модуль;x\n" + body("{};{};1"), "cp1251")
    with pytest.raises(EvodgError, match="encoding="):
        from_table(path, columns=("время", "модуль"))
    assert_clean(from_table(path, columns=("время", "модуль"), encoding="cp1251"))


def test_an_ambiguous_mark_is_settled_by_the_caller(saved):
    path = saved("1\t2,500\n10\t2,100\n100\t1,700\n")
    with pytest.raises(EvodgError, match="line 1: '2,500' is ambiguous"):
        from_table(path)
    assert from_table(path, decimal=",").fit.values[0] == 2.5
    assert from_table(path, decimal=".").fit.values[0] == 2500


def test_units_are_reported_and_applied_only_on_request(saved, caplog):
    path = saved("t,E\n[ms],[MPa]\n" + body())
    with caplog.at_level(logging.WARNING):
        kernel = from_table(path)
    assert_clean(kernel)
    assert "ms (time) and MPa (value)" in caplog.text
    assert "ms (time) and MPa (value)" in str(kernel.fit)
    in_si = from_table(path, scale=(1e-3, 1e6))
    assert in_si(2e-3, 0) == pytest.approx(1e6 * kernel(2, 0), rel=1e-3)


@pytest.mark.parametrize(
    "content, message",
    [
        ("f, E_stor, E_loss\nHz, MPa, MPa\n" + body("{},{},1"), "line 1: .*frequency"),
        ("\ufeffx,G\nrad/s,Pa\n" + body(), "line 1: .*frequency"),
        ("Title\nAngular frequency;G'\n" + body("{};{}"), "line 2: .*frequency"),
        ("Frequency in Hz and modulus\n" + body("{} {}"), "line 1: .*frequency"),
        ("Temperature,E\n" + body(), "line 1: .*temperature"),
        ("log t,log E\n" + body(), "line 1: .*logarithms"),
        ("g_i,tau_i\n" + body(), "line 1: .*read_prony"),
        (body("{},{},3"), "line 1: .*columns="),
        ("Relaxation time\n" + body("{} {}"), "line 1: .*columns="),
        ("0,1,2500\n" + body(), "line 1: 3 cells"),
        ("t,E1,E2\n" + body("{},{},3"), "line 1: .*1: 'E1', 2: 'E2'"),
        ("t,E,T\n" + body("{} s,{},23"), "line 2: .*'0 s'"),
        ("t,E,T\n" + body("{},{} MPa,23"), "line 2: .*'2500.5 MPa'"),
        ("t,E\n" + body() + "2,700\n", "line 9: .*1400 at line 5.*no single function"),
        ("t,E\n" + body() + "t,E\n" + body(), "line 9: the text 't'"),
        ("t,E\nO.1,2000\n" + body(), "line 2: .*'O.1'"),
        ("0.1,n/a\n" + body(), "line 1: .*'n/a'"),
        (body() + "3,\n", "line 8: column 1 is empty"),
        (body() + "#N/A,5\n", "line 8: .*'#N/A'"),
        (body() + "3,nan\n", "line 8: .*'nan'"),
        (body() + "3,1e999\n", "line 8: .*finite"),
        (body() + "-3,2600\n", "line 8: .*negative"),
        (body() + "3,-900\n", "line 8: .*not positive"),
        (body() + "3,1,350\n", "line 8: 3 cells"),
        ("t E T\n" + body("{} {} 23") + "3 23\n", "line 9: 2 cells"),
        (body("{};{}") + "3,5;1300\n", "line 8: '3,5' does not go with"),
        ("t,E\n0,5,17,2\n1,5,16,1\n", "line 2: .*both delimiters and decimal marks"),
        ("t;E\n1;2.500\n2;2.100\n", "line 2: '2.500' is ambiguous"),
        ("8\n" + body(), "line 1: '8' stands alone"),
        (body() + "t,E\n" + body(), "line 8: the text 't'"),
        ("t,strain,stress\ns,-,Pa\n" + body("{0},{0},25"), "line 1: .*creep"),
        ("t,strain,stress\ns,-,Pa\n1,1,25\n2,2,25\n3,2,25\n4,2,25\n", "line 1: .*creep"),
        ("t,J [1/Pa]\n" + body("{0},1{0}"), "line 1: .*creep"),
        ("t,E\n1,2\n", "two times or more"),
        ("t,E\n", "no rows"),
        ("", "empty"),
        (b"PK\x03\x04", "workbook"),
        (b"1,2\n\x00\x01\x02\x03\n", "line 2: binary"),
        (body().encode("utf-16")[:-1], "damaged"),
    ],
    ids=lambda item: repr(item[:20]),
)
def test_refusals(saved, content, message):
    with pytest.raises(EvodgError, match=message):
        from_table(saved(content))


@pytest.mark.parametrize(
    "text, note",
    [
        ("1,7\nt,E\n" + body(), "Line 1 stands above the header"),
        (",t,E\nRange,20,1300\n" + body(",{},{}"), "Line 2 is read as data"),
        ("t,G'\n" + body(), "storage or loss modulus"),
        ("7,2\n" + body(), "the table's size"),
        ("t,stress\n" + body(), "is a stress"),
    ],
)
def test_a_doubtful_reading_is_logged(saved, caplog, text, note):
    assert note in str(from_table(saved(text)).fit)
    assert note in caplog.text


def test_the_report_shows_what_was_read(saved):
    report = str(from_table(saved("Title\nT,t [s],E\n" + body("23,{},{}"))).fit)
    assert "7 rows, from line 3 to 9" in report
    assert "column 1: 't [s]' from 0 to 25000" in report
    assert "column 2: 'E' from 2500.5 to 410.125" in report


def test_choosing_a_frequency_column_does_not_make_it_time(saved):
    with pytest.raises(EvodgError, match="frequency"):
        from_table(saved("f,E_stor,E_loss\n" + body("{},{},1")), columns=(0, 1))


@pytest.mark.parametrize("columns", [("t", "G"), (0, 2), (0, 0), "t", (0.0, 1)])
def test_wrong_columns(saved, columns):
    with pytest.raises(EvodgError, match="(?i)column"):
        from_table(saved("t,E\n" + body()), columns=columns)


def test_files_that_cannot_be_read(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(SIZE_LIMIT + 1)
    for name, message in ("huge.csv", "16 MiB"), ("none.csv", "No such"), ("", "directory"):
        with pytest.raises(EvodgError, match=message):
            from_table(tmp_path / name)


@given(st.text('0123456789.,;e- \t\n"#t', max_size=60))
def test_any_text_gives_a_kernel_or_an_error_of_ours(saved, text):
    try:
        kernel = from_table(saved(text))
    except EvodgError as error:
        assert "table.csv" in str(error)
    else:
        assert np.isfinite(kernel(1, 0))


def test_prony_terms_as_shares(saved, caplog):
    path = saved("# E0 = 200 MPa\n# share, time\n0.25,10\n0.5,0.1\n")
    kernel = read_prony(path, weights="share", times="time", instantaneous=200, scale=(60, 1e6))
    assert kernel.times.tolist() == [6, 600]
    assert kernel.weights.tolist() == [1e8, 5e7]
    assert kernel.constant == 5e7
    assert not caplog.text
    assert read_prony(path, weights=0, times=1)(0, 0) == 0.75
    assert "E0 = 200 MPa') is not applied" in caplog.text


def test_prony_terms_with_a_lasting_one(saved):
    kernel = read_prony(saved("i;tau;G\n1;0,5;3\n2;inf;4\n"), weights="G", times="tau")
    assert kernel(0.5, 0) == pytest.approx(4 + 3 / np.e)


@pytest.mark.parametrize(
    "row, options, message",
    [
        ("0,3", {}, "line 3: .*time > 0"),
        ("2,-3", {}, "line 3: .*weight >= 0"),
        ("2,3", {"instantaneous": 5}, "add up to 3.5"),
        ("inf,3", {"constant": 5}, "already fixed"),
    ],
)
def test_wrong_prony_terms(saved, row, options, message):
    with pytest.raises(EvodgError, match=message):
        read_prony(saved(f"tau,g\n1,0.5\n{row}\n"), weights="g", times="tau", **options)
