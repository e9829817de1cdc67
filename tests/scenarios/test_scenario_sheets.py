"""What sheets hold beside their scenarios: totals, units, notes, remarks and fractions."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pysmpec import DataError, Scenarios, read_scenarios

HEAD, BODY = "scenario,market,cost\n", "dry,60,1\nusual,150,2\nwet,190,4\n"
BARE = "market,cost\n60,1\n150,2\n190,4\n"
WEIGHED = "scenario,prob,market,cost\ndry,0.2,60,1\nusual,0.5,150,2\nwet,0.3,190,4\n"


def typed(cell):
    for kind in int, float:
        try:
            return kind(cell)
        except ValueError:
            pass
    return cell or None


@pytest.fixture(params=["csv", "xlsx", "frame"])
def read(request, tmp_path):
    """Reads the same table as a text file, as a workbook, or after pandas has."""

    def read(text, **options):
        if request.param == "frame":
            frame = pd.read_csv(io.StringIO(text), skip_blank_lines=False)
            return Scenarios.from_frame(frame, **options)
        path = tmp_path / f"data.{request.param}"
        if request.param == "csv":
            path.write_text(text, encoding="utf-8")
        else:
            book = pytest.importorskip("openpyxl").Workbook()
            for row in csv.reader(io.StringIO(text)):
                book.active.append(list(map(typed, row)))
            book.save(path)
        return read_scenarios(path, **options)

    return read


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (HEAD + BODY + "Total (MWh),400,7\n", "total"),
        (HEAD + BODY + "Ø,133.3,2.33\n", "mean"),
        (HEAD + BODY + "Moyenne,133,2\n", "mean"),
        (HEAD + BODY + "Gesamtsumme,400,2.33\n", "total"),
        (HEAD + BODY + "合計,400,\n", "total"),
        (HEAD + BODY + ",400,7\n", "total"),
        (HEAD + BODY + "\nJami,400,7\n", "total"),
        (HEAD + BODY + "Mean,133.33,2.33\nMin,60,1\nMax,190,4\nStd dev,66.6,1.53\n", "spread"),
        (HEAD + "Total,400,7\n" + BODY + "Average,133.3,2.3\n", "total and the mean"),
        (HEAD + "Average,133.3,2.3\n" + BODY, "mean"),
        (HEAD + BODY.replace("wet", "Subtotal,210,3\nwet") + "Total,400,7\n", "total"),
        (BARE + "\n400,7\n133.33,2.33\n", "total and the mean"),
        (BARE.replace("cost\n", "cost\n400,7\n\n"), "total"),
        (BARE + "Total,7\n", "total"),
        (WEIGHED + "Total,1,400,7\n", "total"),
        (WEIGHED + "Expected value,,144,2.4\n", "mean"),
        (WEIGHED + "Average,0.333,133.3,2.33\n", "mean"),
        (WEIGHED + "Total,1,,\n", "total"),
        (WEIGHED + ",1,,\n", "total"),
        (HEAD + ",MWh,EUR/MWh\n" + BODY, "units"),
        (HEAD + "Einheit,Brote,Taler\n" + BODY, "units"),
        (BARE.replace("cost\n", "cost\n[loaves],1000 €\n"), "units"),
        (HEAD + BODY + "\nSource: our survey\nsee page four\n", "notes"),
        (HEAD + BODY + "Quelle: Umfrage,2024,3\n", "notes"),
        (HEAD + BODY + "* provisional\n", "notes"),
        (HEAD + BODY.replace("wet", "# the good years\nwet"), "notes"),
        (HEAD + ",t,$\n" + BODY + "\nTotal,400,7\n\nAll figures are estimates.\n", "notes"),
        ("market,cost,comment\n60,1,\n150,2,\n190,4,check\n\nNotes\n", "remarks"),
        ("Bemerkung,market,cost\ntrocken,60,1\nüblich,150,2\nnass,190,4\n", "remarks"),
        ("market,cost,why\n60,1,no rain\n150,2,as ever\n190,4,a flood\n", "remarks"),
        ("market,cost,\n60,1,\n150,2,ask Sam\n190,4,\n400,7,Total\n", "total"),
    ],
)
def test_asides_are_skipped_and_logged(read, caplog, text, said):
    found = {key: array.tolist() for key, array in read(text).values.items()}
    assert found == {"market": [60, 150, 190], "cost": [1, 2, 4]}
    assert any("skipped" in line and said in line for line in caplog.messages)


@pytest.mark.parametrize(
    ("text", "is_doubted"),
    [
        ("scenario,u\nbad,60\naverage,120\ngood,180\n", True),
        ("scenario,u\nBad year,60\nGood year,180\nAverage year,120\n", True),
        ("scenario,u\nnone,0\npartial,50\ntotal,100\n", True),
        ("scenario,u\nmin,60\nmean,120\nmax,180\n", True),
        ("scenario,u\na,1\nb,9\nc,4\nWeighted average,6\n", True),
        ("u\n10\n20\n30\n60\n", True),
        ("scenario,u\nlow,60\nusual,120\nhigh,180\n", False),
        ("scenario,u\nspring,1\nsummer,2\nautumn,3\n", False),
        ("scenario,u\nsource A,1\nsource B,5\nsource C,2\n", False),
        ("scenario,prob,u\na,0.2,1\nb,0.3,2\nTotal,0.5,3\n", False),
        ("scenario,prob,u\na,0.5,1\nb,0.5,3\nAverage,0,2\n", False),
        ("u,source\n1,5\n2,9\n", False),
    ],
)
def test_what_may_be_a_scenario_is_kept(read, caplog, text, is_doubted):
    assert len(read(text)) == text.count("\n") - 1
    assert "skipped" not in caplog.text
    assert ("kept" in caplog.text) == is_doubted


def test_a_real_average_stays_while_its_total_goes(read):
    for text in (
        "scenario,u\nbad,60\ngood,180\naverage,120\nTotal,360\n",
        "scenario,prob,u\nbad,1/3,60\ngood,1/3,180\naverage,1/3,120\nTotal,1,360\n",
    ):
        assert read(text).names == ("bad", "good", "average")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + BODY + "\nTotal,450,9\n", "looks like a total"),
        (HEAD + BODY + "Total,400,7\nSkew,0.3,0.1\n", "left out of the total"),
        (HEAD + BODY + "Total,450,9\n", "looks like a total"),
        ("u,v\n1,2\n2,4\n\n3,6\n", "perhaps by chance"),
        ("scenario,u\na,1\nb,3\nmean,2\nmin,1\n50%,2\nmax,3\n", "50%|follows the minimum"),
        ("u,v\n1,not yet known\n2,not yet known\n", "head it 'note'"),
        (HEAD + BODY + "very wet,,\n", "is empty|nan in scenario 'very wet'"),
        (HEAD + "storm,tbd,tbd\n" + BODY, "'tbd'"),
        ("u,v\n1,#DIV/0!\n2,#DIV/0!\n", "#DIV/0!"),
        ("u,v\n1,60 MWh\n2,70 MWh\n", "put a unit"),
        ("u,outage\n1,\n2,yes\n", "'yes'"),
        ("u,v\n1,1/3\n2,2/3\n", "fraction or a date"),
        ("prob,u\n3-Jan,1\n3-Feb,2\n", "turned a fraction"),
    ],
)
def test_doubts_are_named(read, text, message):
    with pytest.raises(DataError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "probability,u\n1/4,1\n3 / 4,2\n",
        "Wahrscheinlichkeit,u\n¼,1\n0.75,2\n",
        "prob,u\n%,MWh\n25,1\n75,2\n",
    ],
)
def test_probabilities_as_people_write_them(read, text):
    assert read(text).probabilities.tolist() == [0.25, 0.75]


@pytest.mark.parametrize("row", range(3))
def test_a_lone_column_loses_no_value(tmp_path, row):
    frame = pd.DataFrame({"u": [60, 150, 190]}).drop(row).reindex(range(3))
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    for path in tmp_path.iterdir():
        with pytest.raises(DataError, match=f"Line {row + 2} is empty"):
            read_scenarios(path)
    with pytest.raises(DataError, match=f"nan in scenario {row}"):
        Scenarios.from_frame(frame)


def test_an_empty_line_in_a_lone_column_is_logged(tmp_path, caplog):
    (path := tmp_path / "a.csv").write_text("u\n60\n\n150\n190\n\n")
    assert len(read_scenarios(path)) == 3
    assert len(caplog.messages) == 1 and "skipped line 3" in caplog.text


def test_totals_that_pandas_adds():
    frame = pd.DataFrame({"u": [60.0, 150, 190], "v": [1, 2, 4]})
    for added in frame.agg(["sum"]), frame.agg(["mean", "std", "min", "max", "count"]):
        scenarios = Scenarios.from_frame(pd.concat([frame, added]))
        assert scenarios.names == range(3) and scenarios.values["v"].tolist() == [1, 2, 4]


def test_a_split_decimal_is_not_taken_for_a_remark(tmp_path):
    (path := tmp_path / "data.csv").write_text("u,comment\n1,5\n2,too low\n3,\n")
    with pytest.raises(DataError, match=r"Line 2.*'1,5'"):
        read_scenarios(path)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    st.lists(st.tuples(*[st.integers(1, 10**6)] * 2), min_size=3, max_size=8, unique=True),
    st.sampled_from([("Total", np.sum), ("Mittelwert", np.mean), ("", np.sum)]),
    st.booleans(),
)
def test_a_rounded_summary_never_becomes_a_scenario(rows, summary, is_on_top):
    label, formula = summary
    body = pd.DataFrame(np.array(rows) / 100 + 10, [f"s{k}" for k in range(len(rows))], ["u", "v"])
    extra = pd.DataFrame([formula(body.to_numpy(), axis=0).round(1)], [label], ["u", "v"])
    found = Scenarios.from_frame(pd.concat([extra, body] if is_on_top else [body, extra]))
    assert found.names == tuple(body.index)


LONG = "scenario,prob,hour,load\ndry,0.25,1,10\ndry,0.25,2,20\nwet,0.75,1,35\nwet,0.75,2,45\n"
PIVOTED = "scenario,prob,hour,load\ndry,0.25,1,10\n,,2,20\nwet,0.75,1,35\n,,2,45\n"


@pytest.mark.parametrize(
    "text",
    [
        LONG,
        PIVOTED,
        "Hour,load,Scenario,prob\n1,10,dry,1/4\n1,35,wet,3/4\n2.0,45,wet,3/4\n2,20,dry,1/4\n",
        LONG.replace("load\n", "load\n,,h,MW\n") + "\nSource: our meters\n",
        LONG.replace("wet", "dry,,Total,30\nwet", 1) + "wet,,Total,80\nTotal,,,110\n",
        PIVOTED.replace("wet", "dry Total,,,30\nwet") + "wet Total,,,80\nGrand Total,,,110\n",
        LONG + "Expected,,1,28.75\nExpected,,2,38.75\n",
        LONG + "\n,,,110\n",
        LONG.replace("load\n", "load\n,-,-,-\n") + "Total,2,6,110\n",
    ],
)
def test_long_tables(read, text):
    scenarios = read(text, index="hour")
    assert scenarios.names == ("dry", "wet") and scenarios.probabilities.tolist() == [0.25, 0.75]
    found = {key: array.tolist() for key, array in scenarios.values.items()}
    assert found == {"load[1]": [10, 35], "load[2]": [20, 45]}


@pytest.mark.parametrize(
    ("text", "index", "message"),
    [
        (LONG, None, "index='hour'"),
        (PIVOTED, None, "index='hour'"),
        (LONG, "huor", "Did you mean 'hour'"),
        (LONG, "prob", "cannot name"),
        (LONG.replace("scenario", "year"), "hour", "headed 'scenario'"),
        (LONG.replace("wet,0.75,1,35\n", ""), "hour", "'wet' has no row for hour 1"),
        (LONG + "dry,0.25,2,21\n", "hour", "'dry' has hour 2 twice, on (lines 3, 6|rows 1, 4)"),
        (LONG.replace("0.75,2", "0.7,2"), "hour", "'wet' has the probability 0.7 here"),
        (LONG.replace("wet", "Wet", 1), "hour", "'Wet' and 'wet' are the same"),
        (LONG.replace("45", ""), "hour", "(Line 5|Row 3).*'load'.* is empty"),
        ("scenario,h,at,u\na,1,n,1\na,1,s,2\na,2,n,3\na,2,s,4\n", None, r"index=\['h', 'at'\]"),
    ],
)
def test_faults_in_long_tables_are_named(read, text, index, message):
    with pytest.raises(DataError, match=message):
        read(text, index=index)


@settings(derandomize=True, deadline=None, max_examples=20, database=None)
@given(st.permutations(range(12)), st.booleans())
def test_the_order_of_a_long_frame_does_not_matter(order, is_indexed):
    levels = {"case": ["b", "a"], "node": ["x,y", "z"], "hour": [0, 0.5, 1]}
    rows = pd.MultiIndex.from_product(levels.values(), names=list(levels))
    frame = pd.DataFrame({"u": range(12)}, rows).iloc[order]
    frame = frame if is_indexed else frame.reset_index().rename(columns={"case": "scenario"})
    found = Scenarios.from_frame(frame, index=["hour", "node"])
    assert len(found.values) == 6
    assert found.values["u[0.5,'x,y']"][found.names.index("a")] == 7
    assert found.values["u[1,z]"][found.names.index("b")] == 5


def test_scattered_rows_of_a_long_table_are_no_gaps():
    rows = [
        ("low", 1, 1),
        ("high", 1, 3),
        ("high", 2, 6),
        ("low", 2, 2),
        ("mid", 1, 2),
        ("mid", 2, 4),
    ]
    frame = pd.DataFrame(rows, columns=["scenario", "hour", "u"])
    assert Scenarios.from_frame(frame, index="hour").names == ("low", "high", "mid")
