import gzip
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
from commands import answer, jaxbed, refusal, written
from scipy.io import savemat

import jaxbed as jb

NAMES = ("höhe", "b", "c")
VALUES = np.round(np.random.default_rng(0).normal(size=(9, 3)) * [1, 1e3, 0], 4)
FRAME = pd.DataFrame(VALUES, columns=NAMES)
CLEAN = FRAME.to_csv(index=False)
BELOW = pd.DataFrame(20 + VALUES[:, [0, 0, 0]] * [1, -1, 2]).to_csv(index=False, header=False)

TEXTS = {
    "clean": CLEAN,
    "bom and crlf": "\ufeff" + CLEAN.replace("\n", "\r\n"),
    "utf-16 tabs": FRAME.to_csv(index=False, sep="\t").encode("utf-16"),
    "code page": CLEAN.encode("cp1252"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "excel's sep line": "sep=;\n" + FRAME.to_csv(index=False, sep=";"),
    "title and blank rows": "Runs of May\n\n,,\n" + CLEAN.replace("\n", "\n\n"),
    "unnamed index": FRAME.to_csv(),
    "r's row names": FRAME.to_csv(index_label=False),
    "labels": FRAME.set_axis([*range(8), "base"]).to_csv(index_label="real_name"),
    "member numbers": FRAME.assign(n=range(101, 110)).to_csv(index=False),
    "fortran": FRAME.to_csv(
        index=False, sep=" ", float_format=lambda v: f"{v:.9E}".replace("E", "D")
    ),
    "thousands": FRAME.to_csv(index=False, float_format="{:,.4f}".format),
    "units": CLEAN.replace("c\n", "c\nm,m³/d,[-]\n"),
    "units under labels": FRAME.to_csv(index_label="run").replace("c\n", "c\n,-,-,-\n"),
    "coordinates": FRAME.to_csv(index_label="site").replace("c\n", "c\nx (m),5,6,7\ny,1,1,2\n"),
    "settings above": "seed,42\nmodel,v2\n" + CLEAN,
    "numpy's header": "# made in May\n# höhe b c\n"
    + FRAME.to_csv(index=False, header=False, sep=" "),
    "dakota": "%eval_id interface höhe b c\n"
    + FRAME.set_axis([f"{k + 1}~NO_ID" for k in range(9)])
    .to_csv(header=False, sep=" ")
    .replace("~", " "),
    "r's quoted names": FRAME.set_axis(list("123456789")).to_csv(
        sep=" ", quoting=2, index_label=False
    ),
    "two files joined": FRAME[:4].to_csv(index=False) + FRAME[4:].to_csv(index=False),
    "footnote": CLEAN + "Source: the model of May\n",
    "spaces, title and footnote": "Heads of the second model run\n"
    + FRAME.to_csv(index=False, sep=" ")
    + "End of file was reached\n",
    "spaces and decimal commas": FRAME.to_csv(index=False, sep=" ", decimal=","),
    "stan with warm-up": "# warmup = 1\nlp__,n_leapfrog__,höhe,b,c\n-90,1,50,50,50\n"
    + "# Adaptation terminated\n# 0.5, 0.4, 0.3, 0.2, 0.1\n"
    + FRAME.assign(a=-VALUES[:, 0], n=3)[["a", "n", *NAMES]].to_csv(index=False, header=False)
    + "# \n#  Elapsed Time: 1 second\n",
    "a sweep of pest": FRAME.assign(
        failed_flag=0, phi=VALUES[:, 0] ** 2 + 3, heads=VALUES[:, 0] ** 2, flows=3.0
    )[["failed_flag", "phi", "heads", "flows", *NAMES]].to_csv(index_label="run_id"),
    "levels of a sweep": FRAME.assign(k=[0.1, 1, 10] * 3, s=np.repeat([0.5, 1.5, 2.5], 3)).to_csv(
        index=False
    ),
    "trailing separators": CLEAN.replace("\n", ",\n"),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_as_people_save_it(form, tmp_path):
    table = jb.read_table(written(tmp_path / "runs.csv", TEXTS[form]))
    assert table.names == NAMES
    assert any("--encoding" in note for note in table.notes) == (form == "code page")
    np.testing.assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize(
    ("name", "save", "options", "names"),
    [
        ("t.xlsx", lambda path: FRAME.to_excel(path, startrow=2, startcol=1), {}, NAMES),
        ("t.parquet", lambda path: FRAME.set_axis(list("abcdefghi")).to_parquet(path), {}, NAMES),
        ("t.npz", lambda path: np.savez(path, runs=VALUES, names=NAMES), {}, NAMES),
        ("t.npy", lambda path: np.save(path, VALUES), {}, (0, 1, 2)),
        ("t.npy", lambda path: np.save(path, VALUES.T), {"transpose": True}, (0, 1, 2)),
        ("t.mat", lambda path: savemat(path, {"Y": VALUES, "dt": 0.1}), {}, (0, 1, 2)),
        (
            "t.mat",
            lambda path: savemat(path, {"Y": VALUES, "names": np.array(NAMES, object)}),
            {},
            NAMES,
        ),
        (
            "t.mat",
            lambda path: savemat(path, dict(zip("abc", VALUES.T, strict=True))),
            {},
            tuple("abc"),
        ),
        (
            "t.parquet",
            lambda path: FRAME.T.rename(columns=str).to_parquet(path),
            {"transpose": True},
            NAMES,
        ),
        (
            "t.parquet",
            lambda path: FRAME.set_axis(VALUES[:, 0]).rename_axis("k").to_parquet(path),
            {},
            NAMES,
        ),
        ("t.txt", lambda path: np.savetxt(path, VALUES), {}, (0, 1, 2)),
        ("t.csv", lambda path: FRAME.T.to_csv(path), {"transpose": True}, NAMES),
    ],
)
def test_other_formats(name, save, options, names, tmp_path):
    save(tmp_path / name)
    table = jb.read_table(tmp_path / name, **options)
    assert table.names == names
    np.testing.assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize("cell", ["", "NaN", "-1e30", "-1.0E+35", "#N/A", "-9999", ".", "1.#QNAN"])
def test_failed_runs_are_named_and_dropped_only_on_request(cell, tmp_path, key):
    path = written(tmp_path / "t.csv", FRAME.to_csv(index_label="run") + f"odd,1.5,{cell},0\n")
    with pytest.raises(ValueError, match=r"1 of 10 runs failed.*'odd'.*--drop-failed"):
        jb.select(jb.read_table(path), jb.GaussianNoise(std=1), 1, key=key)
    table = jb.read_table(path, drop_failed=True)
    np.testing.assert_array_equal(table.values, VALUES)
    assert "'odd'" in table.notes[-1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("a,b\n", "single row"),
        (CLEAN + "1.5,2", "cut file"),
        (CLEAN + "1.5,two,3\n", "'two' in data row 10"),
        (CLEAN.replace("b,c", "b,b"), "More than one column"),
        ("a\tb\n1,234\t2,345\n3,456\t4,567\n", "decimals or thousands"),
        (FRAME.to_csv() + "Total,1,2,3\n", "no run"),
        (CLEAN + ",".join(map(str, VALUES.sum(axis=0))), "sum of those before"),
        ("a,b\n1.5,<0.01\n2.5,<0.01\n3.5,0.2\n", "'<0.01' in data row 1"),
        ("a,b\n1.5,2.5 m\n2.5,3.5 m\n", "'2.5 m' in data row 1"),
        ("0.5,1.0,2.0\n" + BELOW, "--header or --no-header"),
        ("# my three wells\n0.5 1.0 2.0\n" + BELOW.replace(",", " "), "both the comment"),
        ("101,57,230\n" + BELOW, "--header or --no-header"),
        ("0.25,1.5,total\n" + BELOW, "--header or --no-header"),
        ("h\n1,5\n2,25\n", "--decimal"),
        ("time,m1,m2\n0.5,1.1,2.2\n1.5,1.3,2.1\n4,1.2,2.6\n", "--transpose"),
        ("time,m1,m2\n0,1.1,2.2\n1,1.3,2.1\n2,1.2,2.6\n", "--transpose"),
        (FRAME.to_csv().replace("c\n", "c\nscreen,900,8e5,7\n"), "'screen', is unlike"),
    ],
)
def test_ambiguous_or_broken_text(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        jb.read_table(written(tmp_path / "t.csv", text))


@pytest.mark.parametrize("name", ["t.xlsx", "t.npy", "t.npz", "t.parquet", "t.pkl"])
def test_files_that_are_not_what_they_say(name, tmp_path):
    with pytest.raises(ValueError, match=name):
        jb.read_table(written(tmp_path / name, CLEAN))


def test_size_limit(key):
    with pytest.raises(ValueError, match="limit is 50,000,000"):
        jb.select(np.broadcast_to(0.0, (10**4, 10**4)), jb.GaussianNoise(std=1), 1, key=key)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.nc", b"CDF\x01\0\0", "netCDF.*xarray"),
        ("t.nc", b"CDF\x05\0\0", "netCDF.*nccopy"),
        ("t.mat", b"MATLAB 7.3 MAT-file", "-v7"),
        ("t.dat", b"\x89HDF\r\n", "HDF5"),
        ("t.csv", gzip.compress(CLEAN.encode()), "Unpack"),
        ("t.txt", pickle.dumps(VALUES), "pickle"),
        ("t.pst", b"pcf\n* control data", "--noise-table"),
        ("t.txt", b'{"a": [1, 2]}', "JSON"),
        ("t.out", VALUES.tobytes(), "not text"),
        ("t.jcb", VALUES.tobytes(), "PEST"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(name, content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        jb.read_table(written(tmp_path / name, content))


def test_arrays_that_are_no_table(tmp_path):
    np.savez(tmp_path / "t.npz", runs=VALUES, names=FRAME.columns)
    np.save(tmp_path / "t.npy", np.zeros((4, 3, 2)))
    for name, message in (("t.npz", "dtype=str"), ("t.npy", "reshape")):
        with pytest.raises(ValueError, match=message):
            jb.read_table(tmp_path / name)


@pytest.mark.parametrize("name", ["NO", "index", "phi", "sample", "draw", "Na"])
def test_a_name_alone_sets_no_measurement_aside(name, tmp_path):
    text = FRAME.rename(columns={"höhe": name}).to_csv(index=False)
    assert jb.read_table(written(tmp_path / "t.csv", text)).names == (name, "b", "c")


def test_what_is_set_aside_is_said_and_can_be_had(tmp_path):
    path = written(tmp_path / "t.csv", FRAME.assign(energy__=9 * VALUES[:, 1]).to_csv())
    flags = ["-k", 1, "--noise-std", 1]
    said = jaxbed("select", path, *flags).err
    assert said.startswith(f"Read {path}: 9 runs by 3 columns: 'höhe', 'b', 'c'")
    assert said.count("'energy__' holds a diagnostic") == 1
    assert answer("select", path, *flags, "--exclude", "energy__")["selected"] == ["b"]
    assert answer("select", path, *flags, "--columns", "b,energy__")["selected"] == ["energy__"]
    np.testing.assert_array_equal(
        jb.read_table(path, columns="energy__").values.T, [9 * VALUES[:, 1]]
    )


def test_marks_for_no_data(tmp_path):
    path = written(tmp_path / "t.csv", "a,b\n-9999,-9999\n-9990.5,1.5\n-10020,crash\n-9970,-7\n")
    assert jb.read_table(path, missing=["crash", -7]).failed().tolist() == [0, 0, 1, 1]
    guessed = jb.read_table(written(path, path.read_text().replace("crash", "2")))
    np.testing.assert_array_equal(guessed.values[0], [-9999, np.nan])


def test_a_blank_row_is_a_failed_run_unless_runs_have_labels(tmp_path):
    assert jb.read_table(
        written(tmp_path / "t.csv", "a,b\n1.5,2\n,\n2.5,3\n,\n")
    ).failed().tolist() == [0, 1, 0]
    labelled = jb.read_table(written(tmp_path / "t.csv", "run,a\nr1,2.5\n,\nr2,3.5\n"))
    assert labelled.members == ("r1", "r2")
    assert "line 3" in repr(labelled)


@pytest.mark.parametrize("cell", ["", "<0.01", "-1e30"])
def test_only_columns_in_use_are_checked(cell, tmp_path):
    path = written(tmp_path / "t.csv", FRAME.assign(dry=[cell] * 8 + ["0.5"]).to_csv(index=False))
    clean = answer("eig", written(tmp_path / "clean.csv", CLEAN), "--noise-std", 1)
    assert "'dry'" in refusal("eig", path, "--noise-std", 1)
    for flags in (["--exclude", "dry"], ["--columns", "höhe,b,c", "--drop-failed"]):
        assert answer("eig", path, "--noise-std", 1, *flags)["eig"] == clean["eig"]
        assert answer("select", path, "-k", 1, "--noise-std", 1, *flags)["evaluations"] == 9
    np.testing.assert_array_equal(
        jb.read_table(path, exclude="dry", drop_failed=True).values, VALUES
    )


def test_long_tables(tmp_path):
    long = FRAME.rename_axis("case").reset_index().melt("case", var_name="site")
    long = pd.concat([long.assign(day=1), long.assign(day=2.5, value=-long.value)])
    path = written(tmp_path / "t.csv", long.assign(k=long.case / 7).to_csv(index=False))
    with pytest.raises(ValueError, match="--member"):
        jb.read_table(path)
    table = jb.read_table(path, member="case", value="value")
    assert table.names[::3] == ("höhe_1", "höhe_2.5")
    assert "'k'" in table.notes[0]
    np.testing.assert_array_equal(table.values, np.c_[VALUES, -VALUES])
    gap = jb.read_table(written(path, long[1:].to_csv(index=False)), member="case", value="value")
    assert [gap.members[row] for row in np.flatnonzero(gap.failed())] == ["0"]
    with pytest.raises(ValueError, match="2 rows have the same"):
        jb.read_table(
            written(path, long.drop(columns="day").to_csv(index=False)),
            member="case",
            value="value",
        )


def test_nonmem_subproblems_of_one_individual_with_a_dose(tmp_path):
    part = "TABLE NO.  1\n ID TIME EVID IPRED DV\n 1.0E+00 0 1 0 0\n"
    text = "".join(
        part + "".join(f" 1 {t} 0 {v:.7E} 9\n" for t, v in zip((0.5, 2, 8), row, strict=True))
        for row in VALUES
    )
    table = jb.read_table(written(tmp_path / "sdtab", text))
    assert table.names == ("0.5", "2", "8")
    np.testing.assert_array_equal(table.values, VALUES)


def test_cells_of_a_workbook_keep_their_type(tmp_path):
    book = openpyxl.Workbook()
    for row in [["a", "b", "c"], [1.234, "0,5", "=A2*2"], [4e-6, "1.200,5", "=A3*2"]]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    for decimal in (None, ","):
        table = jb.read_table(tmp_path / "t.xlsx", decimal=decimal)
        assert table.values.tolist() == [[1.234, 0.5], [4e-6, 1200.5]]
        assert "formulas" in table.notes[0]


def test_names_without_a_font_get_a_note(tmp_path):
    # No font has a letter that Unicode has left for private use.
    path = written(tmp_path / "t.csv", CLEAN.replace("b", "b\U0010fffd"))
    assert (
        "No installed font"
        in jaxbed("select", path, "-k", 1, "--noise-std", 1, "--out", tmp_path).err
    )
