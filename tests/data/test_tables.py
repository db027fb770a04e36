"""Tables as people save them must give what a clean one gives."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flare.data.read import describe, read
from flare.errors import FlareError

T = np.arange(48) / 8
U = np.round(1500 * np.sin(3 * T), 2)
Y = np.round(np.random.default_rng(0).normal(size=48), 4)
FRAME = pd.DataFrame({"t": T, "u": U, "y": Y})
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")
HEAD, BODY = CLEAN.split("\n", 1)
LINES = CLEAN.splitlines(keepends=True)


@pytest.fixture
def load(tmp_path):
    def load(content, name="rig.csv", **options):
        content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read(tmp_path / name, **options)

    return load


def check(reading, dt=0.125):
    assert reading.data.lengths == [48]
    assert reading.data.dt == pytest.approx(dt, rel=1e-9)
    np.testing.assert_array_equal(reading.data.u[0], U[:, None])
    np.testing.assert_array_equal(reading.data.x[0], Y[:, None])


SPELLINGS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "spaces and decimal commas": FRAME.to_csv(index=False, sep=" ", decimal=","),
    "thousands": FRAME.assign(u=[f"{value:,.2f}" for value in U]).to_csv(index=False),
    "declared delimiter": "sep=|\n" + CLEAN.replace(",", "|"),
    "aligned": FRAME.to_string(index=False),
    "numpy header": "# " + CLEAN.replace(",", " "),
    "title": "Rig 7, run of 2024-03-01\n\n" + CLEAN,
    "settings": "Rate,8\nGain,2.5\nTime,12:00:01\nOffset,0\nRange,10\n" + CLEAN,
    "units": f"{HEAD}\ns,N,mm\n{BODY}",
    "units in brackets": "Time (s)   U (N)   Y (mm)\n" + BODY.replace(",", "  "),
    "comments": f"# made by a logger\n# 1,2,3\n{HEAD}\n" + "".join([*LINES[1:9], "# pause\n", *LINES[9:]]),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "repeated header": "".join([*LINES[:20], LINES[0], *LINES[20:]]),
    "footer": CLEAN + "Total,12,3\nEnd of data\n",
    "cut off in the last stamp": CLEAN + "1",
    "units in words": f"clock,u,y\nseconds,newton,metre\n{BODY}",
    "index": FRAME.to_csv(),
    "counter named record": FRAME.assign(RECORD=range(7, 55)).to_csv(index=False),
    "text column": FRAME.assign(state="run 1 of 2\0").to_csv(index=False),
    "upper case": CLEAN.upper(),
    "other order": FRAME[["y", "u", "t"]].to_csv(index=False),
    "newest first": FRAME[::-1].to_csv(index=False),
    "shuffled": FRAME.sample(frac=1, random_state=0).to_csv(index=False),
    "row logged twice": "".join([*LINES[:20], *LINES[19:]]),
    "milliseconds": FRAME.assign(t=T * 1000).rename(columns={"t": "time_ms"}).to_csv(index=False),
    "unix milliseconds": FRAME.assign(t=(T * 1000).astype(int) + 1_700_000_000_000).to_csv(index=False),
    "time in another language": CLEAN.replace("t,", "aika,", 1),
    "typeset": CLEAN.replace("-", "\u2212").replace("7", "\uff17"),
    "fortran": "t u y\n" + "".join(" ".join(f"{v:.8E}".replace("E", "D") for v in row) + "\n" for row in FRAME.values),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_read_as_the_clean_table(load, name):
    check(load(SPELLINGS[name]))


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M:%S.%f",
        "%d.%m.%Y %H:%M:%S,%f",
        "%m/%d/%y %I:%M:%S.%f %p",
        "%d-%b-%Y %H:%M:%S.%f",
        "%H:%M:%S.%f",
        "%M:%S.%f",
    ],
)
def test_stamps_across_midnight(load, pattern):
    stamps = pd.Timestamp("2024-03-01 23:59:57") + pd.to_timedelta(T, "s")
    check(load(FRAME.assign(t=stamps.strftime(pattern))))


def test_date_and_time_in_two_columns(load):
    stamps = pd.date_range("2024-03-30 12:00", periods=48, freq="h")
    table = pd.DataFrame({"Date": stamps.strftime("%d/%m/%Y"), "Time": stamps.strftime("%H:%M"), "u": U, "y": Y})
    check(load(table), 3600)
    check(load(table.to_string(index=False)), 3600)


def test_summer_time_and_spreadsheet_dates(load):
    check(load(FRAME.assign(t=pd.date_range("2024-03-30 12:00", periods=48, freq="h", tz="Europe/Paris"))), 3600)
    check(load(FRAME.assign(t=45_000 + np.arange(48) / 1440).rename(columns={"t": "Date"})), 60)


def test_doubtful_dates_need_the_option(load):
    table = FRAME.assign(t=[f"0{1 + 2 * (k // 24)}/02/2024 10:{k % 24:02}" for k in range(48)])
    with pytest.raises(FlareError, match=r"rig.csv, row 2, column 't'.*day_first"):
        load(table)
    assert load(table, day_first=True).data[1].t[0] == 2 * 86_400


def test_doubtful_commas_need_the_option(load):
    text = "t\ty\n" + "".join(f"{2 * k}\t1,{k:03}\n" for k in range(40))
    with pytest.raises(FlareError, match=r"row 2, column 'y': '1,000' may be 1000 or 1\b"):
        load(text)
    assert load(text, decimal=",").data.x[0][-1] == 1.039
    assert load(text, decimal=".").data.x[0][-1] == 1039


@pytest.mark.parametrize(("name", "encoding", "given"), [("Länge µm", "cp1252", None), ("変位", "shift_jis", "sjis")])
def test_code_pages(load, name, encoding, given):
    assert load(CLEAN.replace("y", name).encode(encoding), encoding=given).data.response_names == [name]


@pytest.mark.parametrize("header", ["", "0,1,2\n"])
def test_columns_without_real_names(load, header):
    check(load(header + BODY, inputs=["1" if header else "column2"]))


def test_patterns_ignore_case_and_never_take_the_time(load):
    table = pd.DataFrame({"time": T, "Torque [Nm]": U, "T": Y, "spare": -Y})
    check(load(table, inputs=["TOR*"], responses=["t*"]))
    check(load(table, inputs="torque", responses=["T"]))
    with pytest.raises(FlareError, match=r"no column 'sparre'. Did you mean 'spare'"):
        load(table, inputs=["sparre"])


def test_a_temperature_and_a_ramp_are_not_the_time(load):
    reading = load(pd.DataFrame({"u": T, "T": 30 - 10 * np.exp(-T / 9)}), rate=4)
    assert (reading.data.input_names, reading.data.response_names, reading.data.dt) == (["u"], ["T"], 0.25)


def test_a_slow_rise_is_not_the_time(load):
    table = pd.DataFrame({"level": (25 - 5 * np.exp(-np.arange(1000) / 4000)).round(4), "valve": 1.0})
    assert load(table).data.response_names == ["level", "valve"]


def test_one_column_with_decimal_commas_and_a_hole(load):
    text = pd.DataFrame({"y": np.where(T == 2, np.nan, T)}).to_csv(index=False, sep=";", decimal=",")
    np.testing.assert_allclose(load(text).data.x[0][:, 0], T)


def test_description_says_what_was_assumed(load):
    text = describe(load(pd.DataFrame({"force": U, "y": Y, "state": "ok", "gain": 2})))
    for part in ("1, of 48 samples", "Inputs:    none", "holding text: 'state'", "counted in samples", "kept: 'gain'"):
        assert part in text


def test_rate_that_contradicts_the_stamps(load):
    with pytest.raises(FlareError, match="gives 8 Hz, but the rate was given as 100"):
        load(CLEAN, rate=100)
    check(load(FRAME.assign(t=range(48)), rate=8))
    check(load(CLEAN, rate=100, time="none"), 0.01)


@pytest.mark.parametrize("labels", [["b"] * 30 + ["a"] * 18, ["b", *[""] * 29, "a", *[""] * 17], None])
def test_records_keep_their_order(load, labels):
    table = FRAME.assign(t=np.r_[T[:30], T[:18]])
    data = load(table.assign(Run=labels) if labels else table).data
    assert data.lengths == [30, 18]
    np.testing.assert_array_equal(np.concatenate(data.x)[:, 0], Y)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEAD, "no rows of numbers"),
        (b"PK\x03\x04\x14 sheet" * 9, "not a text table"),
        ("".join(LINES[:12]), "Too little data: 11 of 11"),
        (CLEAN.replace(LINES[9], "1.0,1.2.3,4\n"), r"rig.csv, row 10, column 'u': '1.2.3' is not a number"),
        (CLEAN.replace(LINES[1], "about 0,1,4\n"), r"row 2, column 't': 'about 0'"),
        (CLEAN.replace(LINES[9], "1.0,1,5,4\n"), "row 10 has 4 cells"),
        (CLEAN.replace(LINES[9], "1.0,4\n").replace(",", " "), "row 10 has fewer than 3 cells"),
        (FRAME.assign(t=np.r_[T[:30], T[20:38]]), r"row 32, column 't': time runs backwards, from 3.625 to 2.5"),
        (FRAME.assign(t=T // 0.25, sensor=[1, 2] * 24), "2 rows for each time, one for each 'sensor'"),
        (CLEAN.replace(LINES[9], '1.0,1,4,"open\n'), "quote that is not closed"),
        (",".join(["1"] * 20_001), "limit is 20000"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(load, content, message):
    with pytest.raises(FlareError, match=message):
        load(content)


def test_words_in_a_column_of_numbers_are_missing_values(load):
    reading = load(pd.DataFrame({"t": T, "u": [True, False] * 24, "y": [*T[:9], "OVERLOAD", "#N/A", "", *T[12:]]}))
    np.testing.assert_allclose(reading.data.x[0][:, 0], T, atol=1e-12)
    assert reading.data.u[0][:2, 0].tolist() == [1, 0]
    assert "row 11, column 'y': 'OVERLOAD'" in describe(reading)
    assert "3 missing values of 'y'" in describe(reading)


def test_workbook_and_parquet(tmp_path):
    dated = FRAME.assign(t=pd.Timestamp("2024-03-01") + pd.to_timedelta(T, "s"))
    with pd.ExcelWriter(tmp_path / "rig.xlsx") as book:
        pd.DataFrame({"gain": [2]}).to_excel(book, sheet_name="About")
        dated.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
    dated.assign(note="ok").set_index("t").to_parquet(tmp_path / "rig.parquet")
    check(read(tmp_path / "rig.xlsx"))
    check(read(tmp_path / "rig.parquet"))
    assert "'About'" in describe(read(tmp_path / "rig.xlsx"))


def test_sizes_are_refused_before_reading(tmp_path, monkeypatch):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(1 << 30)
    with pytest.raises(FlareError, match=r"holds 1 GB, and the limit .* is 0.5 GB"):
        read(tmp_path / "big.csv")
    monkeypatch.setattr("flare.data.readers.sheets.LARGEST_TABLE", 10**5)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sheet.xml", b" " * 10**6)
    with pytest.raises(FlareError, match="limit"):
        read(tmp_path / "big.xlsx")


def test_folders(tmp_path):
    FRAME.to_csv(tmp_path / "run2.csv", index=False)
    FRAME[["y", "t", "u"]][:40].rename(columns=str.upper).to_csv(tmp_path / "run10.tsv", sep="\t", index=False)
    for name in ("README.txt", ".hidden.csv", "plot.png", "paper.pdf"):
        (tmp_path / name).write_text("words")
    reading = read([tmp_path, tmp_path / "run*.csv"])
    assert reading.data.lengths == [48, 40]
    np.testing.assert_array_equal(reading.data.x[1][:, 0], Y[:40])
    assert "paper.pdf" in describe(reading)
    with pytest.raises(FlareError, match=r"no file .*run3.csv. Did you mean 'run2.csv'"):
        read(tmp_path / "run3.csv")


def test_a_folder_does_not_train_on_its_test_file(tmp_path):
    for name in ("train.csv", "test.csv"):
        FRAME.to_csv(tmp_path / name, index=False)
    check(read(tmp_path))


@given(
    values=st.lists(st.floats(-1e30, 1e30), min_size=32, max_size=32),
    style=st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", "."), (";", ".")]),
)
def test_any_numbers_come_back_exactly(tmp_path_factory, values, style):
    path = tmp_path_factory.mktemp("any") / "rig.txt"
    pd.DataFrame({"t": T[:32], "y": values}).to_csv(path, sep=style[0], decimal=style[1], index=False)
    assert read(path, responses=["y"]).data.x[0][:, 0].tolist() == values


@pytest.mark.parametrize(
    ("name", "rate", "inputs", "records"),
    [("silverbox", 610.3515625, 1, 2), ("flexible_structure", 1024, 2, 1), ("san_bernardino_hotel", 50, 1, 6)],
)
def test_measured_sets_are_read_unchanged(reference_data, name, rate, inputs, records):
    path = reference_data / "measured" / name / "test.csv"
    data, notes = read(path, inputs=["u_*"])
    assert (notes, len(data), len(data.input_names), 1 / data.dt) == ([], records, inputs, pytest.approx(rate))
    np.testing.assert_array_equal(
        np.concatenate(data.x), np.loadtxt(path, skiprows=1, delimiter=",")[:, -data.shape[0] :]
    )


@pytest.mark.parametrize("negative", ["({})", "{}-"])
def test_rows_with_a_ledgers_negatives_are_not_taken_for_a_header(tmp_path, negative):
    rows = [
        f"{at},{negative.format(0.4) if at < 9 else 0.5},{negative.format(at + 0.5) if at < 9 else at}"
        for at in range(40)
    ]
    (tmp_path / "rig.csv").write_text("\n".join(["t,u,y", *rows]))
    with pytest.raises(FlareError, match=r"row 2, column 'u'.*not a number"):
        read(tmp_path / "rig.csv")
