"""A Cloud's points and names, from tables and from files as people save them."""

import numpy as np
import pytest

import neuralflow as nf

POINTS = np.random.default_rng(0).normal(size=(40, 2)) * [1.0, 2000.0]


class DataFrame:
    def __init__(self, columns):
        self.columns = columns

    def __array__(self, dtype=None, copy=None):
        return POINTS


@pytest.mark.parametrize(
    ("table", "names"),
    [
        (POINTS, None),
        ({"y": POINTS[:, 0], "x": list(POINTS[:, 1])}, ("y", "x")),
        (np.rec.fromarrays(POINTS.T, names="y,x"), ("y", "x")),
        (DataFrame(["y", "x"]), ("y", "x")),
        (DataFrame(range(2)), None),
        (DataFrame(["x", "x"]), None),
    ],
)
def test_a_table_gives_its_columns_and_their_names(table, names):
    cloud = nf.Cloud(table)
    assert np.array_equal(cloud.points, POINTS)
    assert cloud.names == names


def test_columns_of_different_lengths_are_named():
    with pytest.raises(nf.InputError, match=r"'x' has \(40,\), 'y' has \(39,\)"):
        nf.Cloud({"x": POINTS[:, 0], "y": POINTS[1:, 1]})


def lines(template, mark="."):
    rows = (
        template.format(repr(x).replace(".", mark), repr(y).replace(".", mark), k=k)
        for k, (x, y) in enumerate(POINTS.tolist())
    )
    return "".join(row + "\n" for row in rows)


PLAIN = lines("{},{}")
NAMES = ("µ", "NO")
FILES = {
    "plain": ("µ,NO\n" + PLAIN, NAMES),
    "no header": (PLAIN, None),
    "spaces after commas": ("µ, NO\n" + lines("{}, {}"), NAMES),
    "decimal commas": ("sep=;\nµ;NO\n" + lines("{};{}", ","), NAMES),
    "decimal commas between spaces": (lines("{} {}", ","), None),
    "tabs": ("a b\tc, d\n" + lines("{}\t{}"), ("a b", "c, d")),
    "quotes": ('"µ","NO"\n' + lines('"{}","{}"', ","), NAMES),
    "pandas": (",µ,NO\n" + lines("{k},{},{}"), NAMES),
    "pandas twice": (",Unnamed: 0,µ,NO\n" + lines("{k},{k},{},{}"), NAMES),
    "pandas without names": (",0,1\n" + lines("{k},{},{}"), None),
    "pandas without names and index": ("0,1\n" + PLAIN, None),
    "R": ('"µ" "NO"\n' + lines('"{k}" {} {}'), NAMES),
    "savetxt": ("# made by a script\n# µ NO\n" + lines("  {}   {}"), NAMES),
    "savetxt with commas": ("# µ NO\n" + PLAIN, NAMES),
    "a comment": ("# states of the model\n" + PLAIN, None),
    "a sheet": ("Title,,,\n,,,\n,µ,NO,\n,[s],mg/l,\n" + lines(",{},{},\n") + ",,,\n", NAMES),
    "concentrations": ("[A],[B]\n" + PLAIN, ("[A]", "[B]")),
    "Fortran": (lines("{}D0 {}D+00").replace("-", "−"), None),
}


@pytest.mark.parametrize(("text", "names"), FILES.values(), ids=FILES)
def test_a_text_file_is_read_to_the_bit(tmp_path, text, names):
    (tmp_path / "states.csv").write_text(text, encoding="utf-8")
    cloud = nf.Cloud(str(tmp_path / "states.csv"))
    assert np.array_equal(cloud.points, POINTS)
    assert cloud.names == names


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    (tmp_path / "states.csv").write_text(FILES["plain"][0], encoding=encoding, newline=newline)
    cloud = nf.Cloud(tmp_path / "states.csv")
    assert np.array_equal(cloud.points, POINTS)
    assert cloud.names == NAMES


@pytest.mark.parametrize(
    ("template", "first"),
    [
        ("{k},25", [0.25]),
        ('"1,{k:03}.5"', [1000.5]),
        ("1.{k:03},5", [1000.5]),
        ("1 {k:03},5", [1000.5]),
    ],
)
def test_one_column_with_commas_and_thousands(tmp_path, template, first):
    (tmp_path / "x.csv").write_text("x\n" + lines(template))
    assert nf.Cloud(tmp_path / "x.csv").points[0].tolist() == first


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n\n1.5,abc\n" + PLAIN, "line 3, column 2 is 'abc'"),
        ("1.5,abc\n" + PLAIN, "line 1, column 2 is 'abc'"),
        ("x,y\nnan,nan\n" + PLAIN, "line 2, column 1 is 'nan'"),
        (PLAIN + "#N/A,1.5\n", "line 41, column 1 is '#N/A'"),
        (PLAIN + "1.5\n", "line 41, column 2 is empty"),
        (PLAIN + "1.5,1e999\n", "line 41, column 2 is '1e999'"),
        (PLAIN + "1.5,2,5\n", "line 41, column 3 is beyond the 2"),
        (PLAIN + '1.5,"1,234"\n', "line 41, column 2, 1,234 may be a fraction"),
        ("x,x\n" + PLAIN, "line 1, column 2 repeats the name 'x'"),
        (lines("{k},{},{}"), "column 1 counts the rows"),
        ("x,y\n", "no rows of numbers"),
        ("\0\0\0\0", "no table in plain text"),
    ],
    ids=range(12),
)
def test_a_bad_file_is_refused_with_the_place(tmp_path, text, message):
    (tmp_path / "states.csv").write_text(text)
    with pytest.raises(nf.InputError, match=message):
        nf.Cloud(tmp_path / "states.csv")


def test_npy_files_are_read_and_never_unpickled(tmp_path):
    path = tmp_path / "states.npy"
    np.save(path, np.rec.fromarrays(POINTS.T, names="y,x"))
    assert np.array_equal(nf.Cloud(path).points, POINTS)
    assert nf.Cloud(path).names == ("y", "x")
    np.save(path, POINTS.astype(object))
    with pytest.raises(nf.InputError, match="never unpickled"):
        nf.Cloud(path)
    np.save(path, np.vstack([POINTS, [1, np.nan]]))
    with pytest.raises(nf.InputError, match=r"entry \[40, 1\] is not finite"):
        nf.Cloud(path)
    with pytest.raises(nf.InputError, match=r"Cannot read .*state\.npy.* states\.npy"):
        nf.Cloud(tmp_path / "state.npy")
