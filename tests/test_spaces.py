"""Every point that a chart draws, moves to or projects is a design of its space."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbed as jb
from jaxbed._search.spaces import as_chart
from jaxbed._search.spaces.base import Reach


def wandered(space, seed):
    """Designs from all the ways in which a search makes them."""
    chart, rng = as_chart(space, None), np.random.default_rng(seed)
    points = [chart.draw(6, rng), chart.draw_near_ends(6, rng), rng.normal(0.5, 1, (6, chart.size))]
    points += [chart.moves(points[0][0], k, Reach(8, 4), rng) for k in range(chart.members)]
    settled, is_feasible = chart.settle(np.vstack(points))
    assert is_feasible[:12].all()
    design = chart.decode(settled[0])
    again = chart.decode(chart.encode(design))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-7, 1e-7), design, again)
    return chart.decode(settled[is_feasible])


@given(
    count=st.integers(1, 7),
    gap=st.sampled_from([0, 0.3, 1, 1.7]),
    fixed=st.lists(st.sampled_from([-0.5, 0, 2, 2.4, 5.5, 10, 12]), max_size=3, unique=True),
    offset=st.sampled_from([0, -5, 1e6]),
)
def test_times_are_sorted_and_apart(count, gap, fixed, offset):
    grid, fits = np.arange(101) / 10, []
    for time in grid:  # the earliest packing holds the most
        if all(abs(time - other) > gap - 1e-9 for other in [*fixed, *fits]):
            fits.append(time)
    fixed = np.add(fixed, offset)
    if len(fits) < count:
        with pytest.raises(ValueError, match=f"Only {len(fits)} times fit"):
            jb.Times(count, offset, offset + 10, min_gap=gap, fixed=fixed)
        return
    for times in wandered(jb.Times(count, offset, offset + 10, min_gap=gap, fixed=fixed), count):
        assert np.all(np.diff(times) >= 0)
        new = np.delete(times, np.searchsorted(times, fixed))
        assert len(new) == count
        assert np.all((offset <= new) & (new <= offset + 10))
        gaps = np.append(np.diff(new), np.abs(new[:, None] - fixed))
        assert gaps.min(initial=np.inf) >= gap - (1e-8 if len(fits) == count else 0)


@settings(max_examples=40)
@given(flags=st.lists(st.tuples(st.booleans(), st.booleans()), min_size=1, max_size=4))
def test_boxes_keep_their_bounds_and_whole_entries(flags):
    log, integer = np.transpose(flags)
    low, high = 0.3 * np.arange(1, len(flags) + 1), 7.7 * 10.0 ** np.arange(len(flags))
    designs = wandered(jb.Box(low, high, log=log, integer=integer), len(flags))
    assert np.all((low <= designs) & (designs <= high))
    assert not np.any(designs[:, integer] % 1)
    assert (designs.dtype.kind == "i") == integer.all()
    np.testing.assert_array_equal(designs.max(axis=0), np.where(integer, np.floor(high), high))
    np.testing.assert_array_equal(designs.min(axis=0), np.where(integer, np.ceil(low), low))


def test_choices_and_shares_in_a_tree():
    rows = np.array(list(itertools.product([0, 5], [1, 2, 3])))
    space = {"a": jb.Choice(rows, 4, repeat=False), "b": (jb.Shares(3, 7.0), jb.Choice([0.5, 2]))}
    designs = wandered(space, 0)
    for chosen in designs["a"]:
        assert len({*map(tuple, chosen)} & {*map(tuple, rows)}) == 4
    np.testing.assert_allclose(designs["b"][0].sum(axis=1), 7, rtol=1e-14)
    assert designs["b"][0].min() > 0
    assert set(designs["b"][1]) == {0.5, 2}


def test_the_device_and_the_host_agree():
    space = (
        jb.Times(4, 1, 3, min_gap=0.3, fixed=[2]),
        jb.Box([1, 1], 90, log=True, integer=[0, 1]),
    )
    chart = as_chart(space, None)
    points = np.random.default_rng(0).normal(0.5, 0.5, (50, chart.size))
    found = jax.jit(jax.vmap(lambda point: chart.decode(chart.project(point)[0])))(points)
    jax.tree.map(np.testing.assert_allclose, found, chart.decode(chart.settle(points)[0]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jb.Box(0, 1, log=True), "positive low"),
        (lambda: jb.Box(0.2, 0.8, integer=True), "No whole number"),
        (lambda: jb.Box([0, 0], 1, log=[True] * 3), "Box's shape"),
        (lambda: jb.Box(0, 1, integer="no"), "True or False"),
        (lambda: jb.Times(3, 5, 1), "low < high"),
        (lambda: jb.Times(3, [0, 0], 1), "one number"),
        (lambda: jb.Times(10**6, 0, 1), "limit is 10,000"),
        (lambda: jb.Choice(["low", "high"]), "indices"),
        (lambda: jb.Choice([]), "at least one"),
        (lambda: jb.Choice([1, 2], 0), "at least 1"),
        (lambda: jb.Choice([1, 2], 3, repeat=False), "without repeats"),
        (lambda: jb.Shares(3, total=-1), "positive"),
        (lambda: as_chart(jb.Times(2, 0, 1, min_gap=0.5), None).encode([0, 0.1]), "min_gap"),
        (lambda: as_chart(jb.Choice([1, 2]), None).encode(3), "no option"),
        (lambda: as_chart(jb.Shares(2), None).encode([1, 1]), "sum to 1"),
        (lambda: as_chart({"a": jb.Shares(2)}, None).encode([1, 1]), "laid out"),
    ],
)
def test_bad_spaces_and_starts(build, message):
    with pytest.raises(ValueError, match=message):
        build()
