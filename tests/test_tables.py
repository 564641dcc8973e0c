import numpy as np
import pandas as pd
import pytest
from commands import written

import jaxbed as jb

NAMES = ("höhe", "b", "c")
VALUES = np.round(np.random.default_rng(0).normal(size=(9, 3)) * [1, 1e3, 0], 4)
FRAME = pd.DataFrame(VALUES, columns=NAMES)
CLEAN = FRAME.to_csv(index=False)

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
        ("t.txt", lambda path: np.savetxt(path, VALUES), {}, (0, 1, 2)),
        ("t.csv", lambda path: FRAME.T.to_csv(path), {"transpose": True}, NAMES),
    ],
)
def test_other_formats(name, save, options, names, tmp_path):
    save(tmp_path / name)
    table = jb.read_table(tmp_path / name, **options)
    assert table.names == names
    np.testing.assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize("cell", ["", "NaN", "-1e30", "-1.0E+35", "#N/A"])
def test_failed_runs_are_named_and_dropped_only_on_request(cell, tmp_path, key):
    path = written(tmp_path / "t.csv", FRAME.to_csv(index_label="run") + f"odd,1.5,{cell},0\n")
    with pytest.raises(ValueError, match=r"1 of 10 runs failed.*'odd'.*--drop-failed"):
        jb.select(jb.read_table(path), jb.GaussianNoise(std=1), 1, key=key)
    table = jb.read_table(path, drop_failed=True)
    np.testing.assert_array_equal(table.values, VALUES)
    assert "'odd'" in table.notes[0]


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
        (CLEAN.replace("c\n", "c\nm,m,m\n"), "two rows of words"),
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
