"""Spectra, workbooks, input decks and optical records give their numbers, or a cause."""

import zipfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from scipy.constants import c

from evodg import kernels
from evodg.errors import EvodgError
from evodg.kernels import from_table, read_prony
from evodg.tables.workbook import UNPACKED_LIMIT

from_spectrum = partial(kernels.from_spectrum, tol=0.99)  # only the reading counts here
pytestmark = pytest.mark.filterwarnings("ignore::evodg.kernels.PoorFitWarning")
workbooks = pytest.mark.skipif(not find_spec("python_calamine"), reason="needs python-calamine")

ROWS = [[0.5, 1.125, 0.5], [1, 1.5, 0.625], [2, 1.875, 0.375]]
AXIS, REAL, LOSS = np.transpose(ROWS)


def body(pattern="{},{},{}"):
    return "".join(
        pattern.format(*row, row[2] / row[1], 100 * row[2] / row[1]) + "\n" for row in ROWS
    )


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "data").write_text(text, encoding="utf-8")
        return tmp_path / "data"

    return save


def assert_moduli(kernel, hertz=1):
    np.testing.assert_allclose(kernel.fit.frequencies, hertz * AXIS, rtol=1e-14)
    np.testing.assert_allclose(kernel.fit.values, REAL + 1j * LOSS, rtol=1e-14)


@pytest.mark.parametrize(
    "text, options, hertz",
    [
        ("f, E_stor, E_loss\nHz, MPa, MPa\n" + body(), {}, 1),
        ("Frequency (kHz);G″ (Pa);G′ (Pa)\n" + body("{0};{2};{1}"), {}, 1e3),
        ("f/mHz,G',G\"\n" + body(), {}, 1e-3),
        ("Frequency (Hz) Storage modulus (Pa) Loss modulus (Pa)\n" + body("{} {} {}"), {}, 1),
        ("T,f [Hz],E' [Pa],tan δ\n" + body("23,{0},{1},{3}"), {}, 1),
        (
            "Nr,Angular Frequency,eta',G',G'',J''\n,[1/s],,,,\n" + body("1,{},7,{},{},7"),
            {},
            0.5 / np.pi,
        ),
        (
            "M=3;T=20;\nFreq\tG'\tG\"\tTemp\tTorque\nrad/s\tPa\tPa\tC\tNm\n"
            + body(" {}  {}  {}  20"),
            {},
            0.5 / np.pi,
        ),
        (
            "T=20;M=3;\n" + body("{} {} {} 20 0"),
            {"columns": (0, 1, 2), "unit": "Hz", "kind": "modulus"},
            1,
        ),
        ("f [Hz],G',G''\n" + body(), {"unit": "GHz"}, 1e9),
        ("w [/s],G2 [Pa],G1 [Pa]\n" + body("{0},{2},{1}"), {}, 0.5 / np.pi),
        ("f_Hz,G_storage_Pa,tg δ [%]\n" + body("{0},{1},{4}"), {}, 1),
        ("f [kHz],f [Hz],G',G''\n" + body("{0},{0}e3,{1},{2}"), {}, 1e3),
        (
            "Range\t0.5 to 2 Hz\nNr.\tFrequency\tG'\tG''\tStatus\n\t[Hz]\t[Pa]\t[Pa]\t[]\n"
            + body("1\t{}\t{}\t{}\tok"),
            {},
            1,
        ),
    ],
)
def test_headers_of_moduli(saved, text, options, hertz):
    assert_moduli(from_spectrum(saved(text), **options), hertz)


@pytest.mark.parametrize(
    "header, options, message",
    [
        ("f,G',G''", {}, "never guessed"),
        ("omega,G',G''", {}, "never guessed"),
        ("f [1/s],G',G''", {}, "never guessed"),
        ("Angular frequency [Hz],G',G''", {}, "never guessed"),
        ("f [Hz],a,b", {}, "kind="),
        ("t [s],G',G''", {"unit": "Hz"}, "is a time"),
        ("Temperature,G',G''", {"unit": "Hz"}, "is a temperature"),
        ("f [Hz],J',J''", {"kind": "modulus"}, "does not fit"),
        ("f [Hz],|G*|,phase", {"kind": "modulus"}, "does not fit"),
        ("f [Hz],n,k", {"kind": "permittivity"}, "kind='index'"),
        ("f [Hz],G',G''", {"columns": (0, 2, 1)}, "in this order"),
        ("f [Hz],G' [Pa],G'' [kPa]", {}, "one unit"),
        ("log f [Hz],G',G''", {}, "logarithms"),
        ("f [Hz],G',G''", {"sheet": "a"}, "no sheets"),
        ("f [Hz],G',SD", {}, "not clear which three"),
        ("f [Hz],n,absorption", {}, "not clear which three"),
        ("f [Hz],χ',χ''", {"kind": "permittivity"}, "not clear which three"),
        ("f [Hz],Permittivity,Loss factor", {}, "ε″ or tan δ"),
    ],
)
def test_headers_that_leave_doubt(saved, header, options, message):
    with pytest.raises(EvodgError, match=message):
        from_spectrum(saved(f"{header}\n{body()}"), **options)


@pytest.mark.parametrize(
    "header, row, columns, message",
    [
        ("f [Hz],shifted [kHz],G',G''", "{0},{0},{1},{2}", None, "not clear which three"),
        ("f [Hz],G',f [Hz],G''", "{0},{1},{0}e1,{2}", (0, 1, 3), "frequencies of its own"),
    ],
)
def test_two_axes_must_agree(saved, header, row, columns, message):
    with pytest.raises(EvodgError, match=message):
        from_spectrum(saved(f"{header}\n{body(row)}"), columns=columns)


@pytest.mark.parametrize("names, loss", [("Dk,Df", "{3}"), ("ε (real),ε (imag)", "{2}")])
def test_headers_of_permittivities(saved, names, loss):
    fit = from_spectrum(saved(f"f [Hz],{names}\n" + body("{0},{1}," + loss))).fit
    np.testing.assert_allclose(fit.values, REAL - 1j * LOSS, rtol=1e-14)


def record(*tables):
    entries = (f"  - type: {kind}\n    data: |\n{rows}" for kind, rows in tables)
    return "REFERENCES: |\n    1 2 3\nDATA:\n" + "".join(entries) + "SPECS:\n    n_absolute: true\n"


@pytest.mark.parametrize(
    "text, options, k",
    [
        (record(("tabulated nk", body("      {} {} {}"))), {}, LOSS),
        (record(("tabulated n", body("      {} {}"))), {}, 0),
        (
            record(("tabulated n", body("      {} {}")), ("tabulated k", "      0 0\n      4 2\n")),
            {},
            AXIS / 2,
        ),
        ("wl,n\n" + body("{},{}") + "\nwl,k\n" + body("{0},{2}"), {"unit": "um"}, LOSS),
        ("λ (µm)\tn\tk\n" + body("{}\t{}\t{}"), {}, LOSS),
    ],
)
def test_optical_constants(saved, text, options, k):
    fit = from_spectrum(saved(text), kind="index", **options).fit
    np.testing.assert_allclose(fit.frequencies[::-1], 1e6 * c / AXIS, rtol=1e-14)
    np.testing.assert_allclose(fit.values[::-1], (REAL - 1j * k) ** 2, rtol=1e-14)


@pytest.mark.parametrize(
    "text, message",
    [
        ("DATA:\n  - type: formula 1\n    coefficients: 0 1 2\n", "line 2: .*'formula 1'"),
        (record(("tabulated nk", "      1 2 3\n      2 3\n")), "line 7: '2 3'"),
        (record(("tabulated k", body("      {} {}"))), "no values of n"),
        (record(("tabulated nk", "\t1 2 3\n")), "no valid YAML"),
    ],
)
def test_optical_records_that_are_refused(saved, text, message):
    with pytest.raises(EvodgError, match=message):
        from_spectrum(saved(text))


ABAQUS = """*Node
 1, 0., 0.
*Material, name=SEAL
*Hyperelastic, mooney-rivlin
 0.4, 0.1, 0.002
*VISCOELASTIC,
 TIME=PRONY
 0.2, , 0.1
** 0.3, 0., 1.
 0.1, 0.5, 1.D1,
*Trs
 20., 17.4, 51.6
"""
ANSYS = """MP,EX,SEAL,2e6
TB,PRONY,SEAL,1,2,SHEAR ! two terms
TBTEMP,0
TBDATA,1,0.2,0.1,0.1
tbdata,,10
TB,PRON,SEAL,,1,BULK $ TBDATA,1,0.5,10
TB,SHIFT,SEAL,1,3,WLF
TBDATA,1,20,17.4,51.6
"""


@pytest.mark.parametrize("deck", [ABAQUS, ANSYS], ids=["Abaqus", "ANSYS"])
def test_decks(saved, deck):
    shear = read_prony(saved(deck), instantaneous=10)
    assert (shear.weights.tolist(), shear.times.tolist()) == ([2, 1], [0.1, 10])
    assert shear.constant == pytest.approx(7)
    two = saved(deck + deck.replace("SEAL", "PAD").replace("0.5", "0.25"))
    bulk = read_prony(two, weights="k", material="pad")
    assert (bulk.weights.tolist(), bulk.times.tolist(), bulk.constant) == ([0.25], [10], 0.75)
    with pytest.raises(EvodgError, match="material= with one of 'SEAL', 'PAD'"):
        read_prony(two)


@pytest.mark.parametrize(
    "deck, message",
    [
        (ABAQUS.replace("0.2, ,", "<g1>, ,"), "line 8: '<g1>' is no number"),
        (ABAQUS.replace("0.2, ,", "0.2,"), "line 8: .*three numbers"),
        (ABAQUS.replace("** 0.3", "*Include"), "line 9: .*not followed"),
        (ANSYS.replace("tbdata,,10\n", ""), "line 2: 2 terms .* gives 3 numbers"),
        (ANSYS.replace(",,10", ",,10\nTBTEMP,50"), "line 6: .*several temperatures"),
        (ANSYS + "SEAL=2\n" + ANSYS, "line 11: a second such table"),
        (ANSYS.replace(",,10", ",,10\nTBMODIF,1,1,0.3"), "line 6: TBMODIF"),
        (ANSYS.replace(",,10", ",,TAU2"), "line 5: 'TAU2' is no number"),
    ],
)
def test_decks_that_are_refused(saved, deck, message):
    with pytest.raises(EvodgError, match=message):
        read_prony(saved(deck), weights=0, times=2)


def test_a_curve_is_no_list_of_terms(saved):
    assert read_prony(saved("time,weight\n1,3\n2,1\n")).weights.tolist() == [3, 1]
    for header in "time,E", "*Viscoelastic, time=RELAXATION TEST DATA":
        with pytest.raises(EvodgError, match="use from_table"):
            read_prony(saved(f"{header}\n1,3\n2,1\n"))


def test_a_comment_between_terms_is_pointed_out(saved, caplog):
    read_prony(saved("*First\n1,2\n*Second\n3,4\n"), weights=0, times=1)
    assert "'*Second' (line 3) stands between" in caplog.text


def workbook(path, padding=0, **sheets):
    """The least xlsx file. A sheet is a list of rows, or maps addresses to values."""

    def cell(address, value):
        inline = f' t="inlineStr"><is><t>{value}</t></is>'
        content = inline if isinstance(value, str) else f"><v>{value}</v>"
        return f'<row r="{address.lstrip("ABCDEFX")}"><c r="{address}"{content}</c></row>'

    office = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"

    def links(kind, folder, names):
        each = (
            f'<Relationship Id="{n}" Type="{office}/{kind}" Target="{folder}/{n}.xml"/>'
            for n in names
        )
        return f"<Relationships>{''.join(each)}</Relationships>"

    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        names = "".join(f'<sheet name="{name}" r:id="{name}"/>' for name in sheets)
        book = f'<workbook xmlns:r="{office}"><sheets>{names}</sheets></workbook>'
        archive.writestr("xl/workbook.xml", book + " " * padding)
        archive.writestr("_rels/.rels", links("officeDocument", "xl", ["workbook"]))
        archive.writestr("xl/_rels/workbook.xml.rels", links("worksheet", "worksheets", sheets))
        for name, rows in sheets.items():
            if isinstance(rows, list):
                rows = {
                    f"{'BCDE'[j]}{i}": x for i, row in enumerate(rows, 2) for j, x in enumerate(row)
                }
            cells = "".join(cell(*item) for item in rows.items())
            sheet = f"<worksheet><sheetData>{cells}</sheetData></worksheet>"
            archive.writestr(f"xl/worksheets/{name}.xml", sheet)
    return path


SWEEP = [["Sample", 7], ["f", "E'", "E''"], ["Hz", "Pa", "Pa"], *ROWS]


@workbooks
def test_the_sheet_with_the_wanted_table_is_found(tmp_path):
    curve = [["t", "E"], [1, 2.125], [2, "1,5"]]
    path = workbook(tmp_path / "a.xlsx", Shifts=[[20, 1], [30, 2]], Sweep=SWEEP, Curve=curve)
    assert_moduli(from_spectrum(path))
    assert "sheet 'Sweep'" in from_spectrum(path).fit.source
    # A decimal mark is that of text, and never changes a stored number.
    assert from_table(path, decimal=",").fit.values.tolist() == [2.125, 1.5]
    assert_moduli(from_spectrum(Path(__file__).with_name("sweep.xls")))


@workbooks
def test_a_sheet_is_not_guessed(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Dry=SWEEP, Wet=[*SWEEP, [4, "n/a", 1]])
    assert_moduli(from_spectrum(path, sheet="Dry"))
    for sheet, message in (None, "one of 'Dry', 'Wet'"), ("Wet", "'Wet', row 8: .*'n/a'"):
        with pytest.raises(EvodgError, match=message):
            from_spectrum(path, sheet=sheet)


def test_a_workbook_is_measured_before_it_is_opened(tmp_path):
    with pytest.raises(EvodgError, match="4,000,000 cells"):
        from_table(workbook(tmp_path / "a.xlsx", Far={"A1": 1, "XFD1048576": 2}))
    with pytest.raises(EvodgError, match="64 MiB"):
        from_table(workbook(tmp_path / "b.xlsx", UNPACKED_LIMIT, Sweep=SWEEP))
