"""The MPS and auxiliary files of MibS and BOBILib."""

import gzip
import json

import pytest

import pysmpec
from pysmpec.cli.main import main

# The follower takes the least whole y with 3 y >= x, and 2 y <= 9 - x keeps x at 4 or less.
# The leader's x - 4 y is then least at x = 4 and y = 2.
MPS = """NAME small
ROWS
 N  OBJ
 L  CAP
 G  COVER
 L  ROOM
COLUMNS
    M1  'MARKER'  'INTORG'
    Y  OBJ  -4  COVER  3
    Y  ROOM  2
    X  OBJ  1  CAP  1
    X  COVER  -1  ROOM  1
    M2  'MARKER'  'INTEND'
RHS
    RHS  CAP  8  ROOM  9
BOUNDS
 UP B  Y  10
 UP B  X  10
ENDATA
"""
NAMED = (
    "@NUMVARS\n1\n@NUMCONSTRS\n2\n@VARSBEGIN\nY 1.\n@VARSEND\n@CONSTRSBEGIN\nCOVER\nROOM\n"
    "@CONSTRSEND\n@NAME\na small one\n@MPS\nsmall.mps\n"
)
NUMBERED = "N 1\nM 2\nLC 0\nLR 1\nLR 2\nLO -1\nOS -1\n"


@pytest.fixture
def files(tmp_path):
    def written(aux, mps=MPS, name="small.mps"):
        data = gzip.compress(mps.encode()) if name.endswith(".gz") else mps.encode()
        (tmp_path / name).write_bytes(data)
        (tmp_path / "small.aux").write_bytes(aux.encode())
        return tmp_path / name, tmp_path / "small.aux"

    return written


@pytest.mark.parametrize(
    "aux",
    [
        NAMED,
        NUMBERED,
        "\ufeff" + NAMED.replace("\n", " \r\n\r\n").replace("CONSTRS", "CONSTR"),
        "N 1\nM 2\nLC Y\nLR COVER\nLR ROOM\nLO 1\nOS 1",
        "N 1\nM 2\nOS 1\n@VARSBEGIN\nY\t1\n@CONSTSBEGIN\nCOVER\nROOM\n",
    ],
)
def test_every_spelling_gives_the_same_problem(files, aux):
    result = pysmpec.solve(pysmpec.read_bilevel(*files(aux)))
    assert (result.objective, result.bound, result.leader) == (-4, -4, {"x[X]": 4})
    assert result["follower.y[Y]"] == 2


def test_a_sense_a_constant_and_a_variable_that_the_follower_ignores(files):
    mps = MPS.replace("ROWS", "OBJSENSE\n    MAX\nROWS").replace(
        "RHS\n", "    Z  OBJ  1\nRHS\n    RHS  OBJ  -7\n"
    )
    mps = mps.replace("ENDATA", " UP B  Z  2.5\nENDATA")
    mps = "\ufeff" + mps.replace("\n", "\r")
    aux = "LC Y\nLC Z\nLR COVER\nLR ROOM\nLO 1\nLO 0"
    result = pysmpec.solve(pysmpec.read_bilevel(*files(aux, mps, "small.mps.gz")))
    assert result.objective == pytest.approx(0 + 2.5 + 7)


def test_an_interdiction_is_built_around_the_followers_program(files):
    # Two of the items worth 9, 6 and 4 fit. The budget removes the first, or the other two.
    columns = "".join(
        f"    {n}  OBJ  {-p}  FIT  1\n" for n, p in zip("ABC", (9, 6, 4), strict=True)
    )
    bounds = "".join(f" BV BND  {n}\n" for n in "ABC")
    mps = f"NAME k\nROWS\n N  OBJ\n L  FIT\nCOLUMNS\n{columns}"
    mps += f"RHS\n    R  FIT  2\nBOUNDS\n{bounds}ENDATA\n"
    aux = "N 3\nM 4\nLC 3\nLC 4\nLC 5\nLR 1\nLR 2\nLR 3\nLR 4\nLO -9\nLO -6\nLO -4\nOS 1\n"
    result = pysmpec.solve(pysmpec.read_bilevel(*files(aux + "IC 2\nIC 1\nIC 1\nIB 2\n", mps)))
    assert (result.objective, list(result.leader.values())) == (9, [0, 1, 1])


@pytest.mark.parametrize(
    ("aux", "mps", "words"),
    [
        (
            NAMED.replace("COVER", "COVR"),
            MPS,
            "line 9: small.mps has no constraint 'COVR'. Did you",
        ),
        (NAMED.replace("ROOM", "COVER"), MPS, "line 10 lists the constraint 'COVER' again"),
        (NAMED.replace("ROOM\n", ""), MPS, "line 4 counts 2 constraints, but 1 are listed"),
        (NAMED.replace("1.", "1,5"), MPS, "line 6: '1,5' is no number"),
        (NAMED.replace(" 1.", ""), MPS, "line 6 should have 2 values"),
        (NUMBERED.replace("LC 0", "LC 2"), MPS, "Positions run from 0 to 1"),
        (NUMBERED.replace("LO", "L0"), MPS, "line 6: 'L0' is no keyword"),
        (NUMBERED.replace("OS -1", "OS 2"), MPS, "line 7: give one OS"),
        ("", MPS, "0 variables and 0 costs"),
        (NUMBERED + "IB 1", MPS, "one IC"),
        (NAMED, MPS.replace("Y  ROOM", "Y  ROM"), "HiGHS says.*ROM"),
        (NAMED, NAMED, "no sound MPS"),
    ],
)
def test_a_bad_file_is_named_with_its_line(files, aux, mps, words):
    with pytest.raises(pysmpec.DataError, match=words):
        pysmpec.read_bilevel(*files(aux, mps))


def test_the_command_line_takes_them(files, capsys):
    mps, aux = map(str, files(NAMED))
    for given in ([mps, aux], [mps]):
        assert main(["solve", *given, "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["objective"] == -4


@pytest.mark.parametrize(
    ("right", "typed", "words"),
    [
        ("ROOM  9", "ROOM  1,5", "line 15: '1,5' is no number"),
        ("COVER  3", "COVER  3O", "line 9: '3O' is no number"),
        ("B  Y", "B  Z", "line 17 bounds a variable"),
    ],
)
def test_a_typo_that_highs_would_pass_is_refused(files, right, typed, words):
    with pytest.raises(pysmpec.DataError, match=words):
        pysmpec.read_bilevel(*files(NAMED, MPS.replace(right, typed)))


def test_a_sense_in_full_and_an_empty_row(files):
    mps = MPS.replace("ROWS", "OBJSENSE MAXIMIZE\nROWS").replace("COLUMNS", " E  NONE\nCOLUMNS")
    mps = mps.replace("OBJ  -4", "OBJ  4").replace("OBJ  1", "OBJ  -1")
    assert pysmpec.solve(pysmpec.read_bilevel(*files(NAMED, mps))).objective == pytest.approx(4)
