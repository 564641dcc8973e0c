"""A table in any supported layout and spelling reads back equal, or is refused with its cause."""

import re

import numpy as np
import pandas as pd
from hypothesis import event, given
from hypothesis import strategies as st

import jaxbed as jb

WORDS = ["h1", "NO", "well 7", "Höhe", "y.2", "a,b", "скв", "q_out", "1st", "T"]
SPELLINGS = [
    "{!r}".format,
    "{:.10E}".format,
    lambda v: f"{v:.10E}".replace("E", "D"),
    "{:+.6f}".format,
]
LABELS = {
    "none": lambda n: None,
    "from zero": lambda n: pd.RangeIndex(n),
    "words": lambda n: pd.Index([f"r{k}" for k in range(n)], name="case"),
    "pest": lambda n: pd.Index([*map(str, range(n - 1)), "base"], name="real_name"),
    "seeds": lambda n: pd.Index(7919 * np.arange(1, n + 1) ** 2 % 100003, name="id"),
}


@st.composite
def frames(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    rows, width = draw(st.integers(5, 40)), draw(st.integers(1, 6))
    scales = 10.0 ** rng.integers(-2, 5, width)
    values = np.round(scales * (rng.normal(size=(rows, width)) + draw(st.sampled_from([0, 20]))), 6)
    # Alone above decimal commas, "a,b" would be two columns.
    names = draw(st.permutations(WORDS if width > 1 else WORDS[:5]))[:width]
    if has_times := draw(st.booleans()):
        names = [f"{time:g}" for time in 0.25 * 2.0 ** np.arange(width)]
    labels = LABELS[draw(st.sampled_from(list(LABELS)))](rows)
    return pd.DataFrame(values, labels, names), labels is not None, has_times


def read_back(path, settled, **options):
    """A refusal must name a flag, and that flag must settle it."""
    for _ in range(len(settled)):
        try:
            return jb.read_table(path, **options)
        except ValueError as error:
            flag = re.search("--(header|decimal)", str(error))
            assert flag and flag[1] not in options, error
            event(f"asked for {flag[0]}")
            options[flag[1]] = settled[flag[1]]
    return jb.read_table(path, **options)


def check(table, frame, has_names):
    np.testing.assert_allclose(table.values, frame.to_numpy(), rtol=1e-10)
    if has_names:
        assert table.names == tuple(frame.columns)


@given(frames(), st.data())
def test_text(tmp_path_factory, drawn, data):
    (frame, has_labels, has_times), pick = drawn, lambda *own: data.draw(st.sampled_from(own))
    separator, decimal, spell = pick(*",;\t |"), pick(*".,"), pick(*SPELLINGS)
    has_names, transpose = pick(True, False), pick(False, True) and frame.shape[1] > 1
    # Nothing tells seeds without a heading from counts that were measured.
    has_names |= frame.index.name == "id"
    cells = frame.map(lambda value: spell(float(value)).replace(".", decimal))
    if has_times:
        cells.columns = [name.replace(".", decimal) for name in cells.columns]
    sides = {"header": has_names, "index": has_labels}
    if transpose:
        cells, sides = cells.T, {"header": has_labels, "index": has_names}
        cells.index.name = cells.columns.name
    text = cells.to_csv(sep=separator, lineterminator=pick("\n", "\r\n"), **sides)
    text = (
        pick("", "# heads from the second run of the model\n", "\n\n")
        + text
        + pick("", "\n", "# the end\n")
    )
    path = tmp_path_factory.getbasetemp() / "drawn.txt"
    path.write_bytes(text.encode(pick("utf-8", "utf-8-sig", "utf-16")))
    # One time alone above numbers cannot be told from one of them.
    stated = {"header": True} if has_names and has_times and frame.shape[1] < 3 else {}
    table = read_back(
        path, {"header": has_names, "decimal": decimal}, transpose=transpose, **stated
    )
    check(table, frame, has_names and not (has_times and decimal == ","))


@given(frames(), st.sampled_from(["xlsx", "parquet"]), st.booleans())
def test_typed_cells(tmp_path_factory, drawn, suffix, transpose):
    (frame, has_labels, _), path = drawn, tmp_path_factory.getbasetemp() / f"drawn.{suffix}"
    written = frame.T.rename(columns=str) if transpose else frame
    save = written.to_excel if suffix == "xlsx" else written.to_parquet
    save(path, index=has_labels or transpose)
    stated = {"header": True} if frame.shape[1] < 3 else {}
    check(read_back(path, {"header": True}, transpose=transpose, **stated), frame, True)


@given(frames(), st.integers(0, 99), st.sampled_from(["csv", "parquet"]))
def test_long_tables_in_any_order(tmp_path_factory, drawn, seed, suffix):
    frame, path = drawn[0], tmp_path_factory.getbasetemp() / f"long.{suffix}"
    frame = frame.assign(more=frame.iloc[:, 0] + 1).rename_axis("member")
    long = frame.reset_index().melt("member").sample(frac=1, random_state=seed)
    getattr(long, f"to_{suffix}")(path, index=False)
    table = jb.read_table(path, member="member", value="value")
    found = pd.DataFrame(table.values, table.members, table.names)
    np.testing.assert_array_equal(found.loc[frame.index.map(str), frame.columns], frame)
