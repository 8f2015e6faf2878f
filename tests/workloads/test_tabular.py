import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from federatedml import DataError
from federatedml.tables._body import Parsed
from federatedml.tables._numbers import read_number
from federatedml.workloads import CsvDataset
from federatedml.workloads.tabular import Files, tabular

CLEAN = "id,größe,income,city,y\n1,1.5,1200.5,Köln,ja\n2,-0.25,80000,Bonn,nein\n3,2,3500,Köln,später\n"
OTHER = "id,größe,income,city,y\n4,0.5,100,Bonn,ja\n5,7,2.5,Köln,später\n"


def lines(change):
    return "".join(change(line) + "\n" for line in CLEAN.splitlines())


SPELLINGS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark, and tabs": CLEAN.replace(",", "\t").encode("utf-16-be"),
    "a legacy code page": CLEAN.encode("cp1252"),
    "decomposed letters": CLEAN.replace("ö", "o\u0308"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "grouped digits": CLEAN.replace("1200.5", '"1,200.5"').replace("80000", '"80,000"'),
    "grouped digits, European": CLEAN.replace(",", ";")
    .replace(".", ",")
    .replace("3500", "3.500")
    .replace("1200", "1.200"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,,,\n \n"),
    "a title": "Customers, by y\nExported 2020,,,,\n\n" + CLEAN,
    "a sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "another order": lines(lambda line: ",".join(line.split(",")[::-1])),
    "letter case": CLEAN.replace("id,größe,income,city,y", "ID,Größe,INCOME,City,Y").replace("ja", "Ja"),
    "quotes and spaces": lines(lambda line: ", ".join(f'"{cell}"' for cell in line.split(","))),
    "trailing commas": lines(lambda line: line + ",,"),
    "an index from pandas": lines(lambda line: ("," if line.startswith("id") else "9,") + line),
    "no id": lines(lambda line: line.partition(",")[2]),
}


def load(folder, first, second=OTHER, label="y", **options):
    paths = [folder / "a.csv", folder / "b.csv"]
    for path, content in zip(paths, (first, second), strict=True):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return tabular(Files(paths, None, label, **options))


def contents(workload):
    return workload.inputs, [(shard.inputs.tolist(), shard.targets.tolist()) for shard in workload.shards]


def test_ids_are_dropped_and_text_is_coded(tmp_path):
    workload = load(tmp_path, CLEAN)
    assert (workload.inputs["columns"], workload.inputs["classes"]) == (
        ["city", "grösse", "income"],
        ["ja", "nein", "später"],
    )
    assert [shard.targets.tolist() for shard in workload.shards] == [[0, 1, 2], [0, 2]]
    assert workload.shards[0].inputs.tolist() == [[0, 1, 1.5, 1200.5], [1, 0, -0.25, 80000], [0, 1, 2, 3500]]
    assert workload.inputs["mean"][2] == pytest.approx(2.15)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_files_as_people_save_them_give_the_same_result(spelling, tmp_path):
    assert contents(load(tmp_path, SPELLINGS[spelling])) == contents(load(tmp_path, CLEAN))


def test_another_code_page_can_be_named(tmp_path):
    text = "x,y\n1,да\n2,нет\n"
    assert load(tmp_path, text.encode("cp1251"), text, encoding="cp1251").inputs["classes"] == ["да", "нет"]
    with pytest.raises(DataError, match="--encoding"):
        load(tmp_path, text.encode("cp1251"), text)


@pytest.mark.parametrize(
    ("first", "message"),
    [
        (CLEAN.replace("80000", "8O000"), r"row 3, column 'income': '8O000' is not a number"),
        (CLEAN.replace("-0.25", '"0,25"'), r"row 3, column 'grösse': '0,25' has another decimal mark"),
        (CLEAN.replace("nein", ""), r"row 3, column 'y': '' is a missing value"),
        (CLEAN.replace("nein", "N/A"), r"row 3, column 'y': 'N/A' is a missing value"),
        (CLEAN.replace(",nein", ""), r"a.csv, row 3: it has 4 cells"),
        (CLEAN.replace("income", "incme"), r"b.csv has no column 'incme': did you mean 'income'"),
        (CLEAN.replace("city", "Y"), r"two columns are called 'y'"),
        (CLEAN.replace(",y", ",label"), r"no header row with the column 'y'"),
        ("id;größe;income;city;y\n1;1;1.200;Köln;nein\n", r"row 2, column 'income': '1.200' could have"),
        (CLEAN.splitlines()[0], "no rows below"),
        (CLEAN + "Total,1,2,Bonn,ja", "row 5: it is a row of totals"),
        (CLEAN.encode().replace(b"Bonn", b"B\xf6nn"), "row 3: it is not utf-8 text"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_is_missing_or_ambiguous_gets_its_file_row_and_column(first, message, tmp_path):
    with pytest.raises(DataError, match=message):
        load(tmp_path, first)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1e-3", 0.001),
        ("+.5", 0.5),
        ("\u22122", -2),
        ("(3.5)", -3.5),
        ("$1,234.50", 1234.5),
        ("12 %", 0.12),
        ("1\u00a0234", 1234),
        ("1,23", None),
        ("1.2.3", None),
    ],
)
def test_numbers(cell, value):
    assert read_number(cell, ".") == value


@pytest.mark.parametrize("prefix", ["", "C"])
def test_a_column_of_ids_under_another_name_is_no_feature_once_it_is_named(prefix, tmp_path):
    rows = "Customer No,x,y\n" + "".join(f"{prefix}{row},{row % 7},{row % 2}\n" for row in range(200))
    assert load(tmp_path, rows, rows, id_column="customer no").inputs["columns"] == ["x"]
    with pytest.raises(DataError, match="did you mean 'customer_no'"):
        load(tmp_path, rows, rows, id_column="customer number")


def test_a_label_with_fractions_is_a_quantity(tmp_path):
    assert load(tmp_path, CLEAN, label="income").runner_conf["task_type"] == "regression"


def test_gaps_are_counted_and_left_for_standardize_unless_the_jobs_model_has_none(tmp_path):
    workload = load(tmp_path, CLEAN.replace("80000", "").replace("1.5,", "NaN,").replace("3500,Köln", "3500,"))
    assert np.isnan(workload.shards[0].inputs).sum(1).tolist() == [1, 1, 2]
    assert "Filled: 3 empty cells" in workload.notes[1]
    with pytest.raises(DataError, match=r"a.csv, row 2, column 'grösse': 'NaN' is a missing value.*Standardize"):
        tabular(Files([tmp_path / "a.csv", tmp_path / "b.csv"], None, "y"), {"task_type": "multi"})


@pytest.mark.parametrize("label", ["y", "income", "id"])
def test_the_job_files_data_set_reads_what_the_simulator_did(label, tmp_path):
    workload = load(tmp_path, SPELLINGS["semicolons and decimal commas"].replace("-0,25", ""), label=label)
    (dataset := CsvDataset(**workload.dataset_conf["kwargs"])).load(str(tmp_path / "a.csv"))
    for row in range(3):
        np.testing.assert_equal(*([part.numpy() for part in rows[row]] for rows in (dataset, workload.shards[0])))


ODD_CELLS = [
    "",
    "NA",
    "1.200",
    "1,200",
    '"1,200"',
    "1,5",
    "7",
    "-0.5",
    " 2.25 ",
    "1e3",
    "inf",
    "Infinity",
    "True",
    "$4",
    "x",
    '"',
    "1e999",
]
ODD_ROWS = ["", " ", "# a note", "D D", "aDbDy", "1D2", "1D2D3D4", "1D2D3D", "TotalD1D1", '"two\nlines"D1D1', "DD1"]


@settings(max_examples=400)
@given(st.sampled_from(",;\t"), st.sampled_from(["{}.5", "{},5", "{}", "{}.125", "t{}"]), st.data())
def test_pandas_and_the_reader_of_single_cells_agree(tmp_path_factory, delimiter, form, data):
    rows = [[form.format(row), f"{row}.25", str(row % 2)] for row in range(1, 7)]
    for _ in range(data.draw(st.integers(0, 2))):
        data.draw(st.sampled_from(rows))[data.draw(st.integers(0, 2))] = data.draw(st.sampled_from(ODD_CELLS))
    text = ["aDbDy", *map("D".join, rows)]
    if data.draw(st.booleans()):
        text.insert(data.draw(st.integers(1, 7)), data.draw(st.sampled_from(ODD_ROWS)))
    text, folder = "\n".join(text).replace("D", delimiter), tmp_path_factory.getbasetemp()

    def outcome():
        try:
            return repr(contents(load(folder, text, text)))
        except DataError as error:
            return str(error)

    quick = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Parsed, "parse", lambda *args: False)
        assert quick == outcome()


def test_a_plain_file_goes_through_pandas_and_a_late_fault_still_gets_its_row(tmp_path, monkeypatch):
    monkeypatch.setattr("federatedml.tables._csv._Rows", None)
    text = "a,b,y\n\n" + "".join(f"{row}.5,{row if row % 7 else ''},{row % 2}\n" for row in range(30_000))
    assert load(tmp_path, text, text).shards[0].inputs[-1].tolist() == [29_999.5, 29_999]
    with pytest.raises(DataError, match=r"row 30003, column 'a': 'l\.5' is not a number"):
        load(tmp_path, text + "l.5,1,1", text)


@pytest.mark.parametrize("id_column", [None, "MRN"])
def test_the_features_are_listed_and_one_that_looks_like_ids_is_pointed_out(id_column, tmp_path):
    for path in (paths := [tmp_path / "a.csv", tmp_path / "b.csv"]):
        path.write_text("MRN,Age,dose,y\n" + "".join(f"{7000 + n},{n % 50},{n}.5,{n % 2}\n" for n in range(60)))
    _, features, *warnings = tabular(Files(paths, None, "y", id_column=id_column)).notes
    assert features == ("Features: age, dose" if id_column else "Features: age, dose, mrn")
    assert [line.split()[1] for line in warnings] == ([] if id_column else ["mrn"])
