"""Tables as simulators and samplers write them: blow-ups, summaries, long forms, netCDF, chains."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from commands import jaxbed, refusal, written

import jaxbed as jb

RNG = np.random.default_rng(0)
HEADS = pd.DataFrame(
    35 + RNG.normal(size=(30, 3)).round(3), pd.RangeIndex(1, 31, name="member"), ["h1", "h2", "h3"]
)


def read(tmp_path, text, **options):
    return jb.read_table(written(tmp_path / "runs.csv", text), **options)


@pytest.mark.parametrize("bad", [[-900.0, -3e7, -1e18], [4e9], [-6000.0], [2e4, 1e12]])
def test_runs_that_blew_up_have_failed(tmp_path, bad):
    frame = HEADS.copy()
    frame.loc[range(4, 4 + len(bad)), "h2"] = bad
    table = read(tmp_path, frame.to_csv(), drop_failed=True)
    np.testing.assert_array_equal(table.values, HEADS.drop(range(4, 4 + len(bad))))
    error = refusal("select", tmp_path / "runs.csv", "-k", 1, "--noise-std", 0.1)
    assert all(
        part in error for part in (f"{len(bad)} of 30 runs failed", "'h2'", "'4'", "--drop-failed")
    )
    np.testing.assert_array_equal(read(tmp_path, frame.to_csv(), missing="nan").values, frame)


def test_heavy_tails_and_rare_events_have_not_blown_up(tmp_path):
    z = RNG.normal(size=(200, 40))
    values = np.hstack(
        [np.exp(3 * z), np.exp(-20 * (z - 3) ** 2), 2e7 * (z > 2), RNG.standard_cauchy(z.shape)]
    )
    np.save(tmp_path / "runs.npy", values)
    np.testing.assert_array_equal(jb.read_table(tmp_path / "runs.npy").values, values)


@pytest.mark.parametrize(
    "labels", [["Écart-type"], ["Mittelwert", "P10", "P90"], ["spread (1 sd)"]]
)
@pytest.mark.parametrize("stem", ["", "real_"])
def test_rows_that_break_the_numbering_are_no_runs(tmp_path, labels, stem):
    frame = HEADS.rename(index=lambda k: f"{stem}{k}")
    table = read(tmp_path, frame.to_csv() + "".join(f"{label},35.1,0.9,1.2\n" for label in labels))
    np.testing.assert_array_equal(table.values, HEADS)
    assert labels[0] in table.notes[0]


def test_a_base_run_stays(tmp_path):
    assert len(read(tmp_path, HEADS.to_csv() + "base,35,35,35\n").values) == 31


@pytest.mark.parametrize(
    ("name", "days"),
    [
        ("date", 45300.5 + RNG.permutation(30) * 3),
        ("made", 45300 + np.cumsum(RNG.integers(1, 9, 30))),
    ],
)
def test_dates_are_set_aside(tmp_path, name, days):
    assert read(tmp_path, HEADS.assign(**{name: days}).to_csv()).names == ("h1", "h2", "h3")


def test_doses_are_known_by_their_amount(tmp_path):
    rows = [
        f" {k} {time} {amount} {k + time / 7:.3f} {k + time / 10:.3f}"
        for k in range(1, 6)
        for time, amount in [(0, 50), (2, 0), (8, 50), (9, 0)]
    ]
    table = read(tmp_path, "\n".join(["TABLE NO.  1", " ID TIME AMT DV CIPRED", *rows]))
    assert table.names == ("2", "9")
    np.testing.assert_allclose(table.values[0], [1.2, 1.9])


@pytest.mark.parametrize("order", [["mass", "Day", "Plot"], ["Plot", "mass", "Day"]])
def test_a_long_table_of_rounded_values_is_noticed(tmp_path, order):
    plots, days = np.divmod(np.arange(60), 5)
    frame = pd.DataFrame({"Plot": plots + 1, "Day": 7 * days, "mass": RNG.integers(40, 46, 60)})
    with pytest.raises(ValueError, match="--member 'Plot' --value 'mass'"):
        read(tmp_path, frame[order].to_csv(index=False))


@pytest.mark.parametrize(
    ("header", "value"),
    [("member,site,h\n,,m", "h"), ("Details,,Result\nmember,site,h", "Result_h")],
)
def test_a_long_table_keeps_its_members_under_a_header_of_two_rows(tmp_path, header, value):
    rows = [f"m{k},{site},{head}" for k, run in HEADS.iterrows() for site, head in run.items()]
    table = read(tmp_path, "\n".join([header, *rows]), member="member", value=value)
    np.testing.assert_array_equal(table.values, HEADS)


def test_members_that_share_no_times_are_told_so(tmp_path):
    times = np.tile([1, 4, 9], 8) + RNG.uniform(-0.3, 0.3, 24)
    frame = pd.DataFrame({"ID": np.arange(24) // 3, "hours": times, "y": RNG.random(24)})
    with pytest.raises(ValueError, match="share no 'hours'"):
        read(tmp_path, frame.to_csv(index=False), member="ID", value="y")


POSTERIOR = xr.Dataset(
    {
        "mu": (("chain", "draw"), RNG.normal(size=(2, 40))),
        "theta": (("chain", "draw", "school"), RNG.normal(size=(2, 40, 3))),
        "beta": (("chain", "draw", "term"), RNG.normal(size=(2, 40, 2))),
    },
    {"chain": [0, 1], "draw": np.arange(40), "school": ["n", "m", "s"], "term": [10, 20]},
)
DRAWS = np.hstack([POSTERIOR[name].values.reshape(80, -1) for name in POSTERIOR])
PARAMETERS = ("mu", "theta_n", "theta_m", "theta_s", "beta_10", "beta_20")


@pytest.mark.parametrize("name", ["draws.csv", "draws.nc"])
def test_posteriors_give_a_parameter_for_each_entry(tmp_path, name):
    if name == "draws.csv":
        POSTERIOR.to_dataframe().to_csv(tmp_path / name)
    else:
        groups = {"posterior": POSTERIOR, "sample_stats": POSTERIOR[["mu"]].rename(mu="lp")}
        xr.DataTree.from_dict(groups).to_netcdf(tmp_path / name, engine="h5netcdf")
    table = jb.read_table(tmp_path / name)
    assert table.names == PARAMETERS
    np.testing.assert_allclose(table.values, DRAWS)
    file = written(tmp_path / "p.toml", f'[[parameters]]\nkind = "fitted"\ndraws = "{name}"\n')
    done = jaxbed("nodes", file, "-n", 8)
    assert done.out.splitlines()[0] == ",".join(["member", *PARAMETERS])
    assert "80 runs by 6 columns" in done.err


def test_draws_that_are_counts_are_named(tmp_path):
    frame = pd.DataFrame(
        {"lp__": -RNG.random(60), "p": RNG.random(60), "z.2": RNG.integers(0, 3, 60)}
    )
    frame.to_csv(tmp_path / "fit.csv", index=False)
    error = refusal(
        "nodes",
        written(tmp_path / "p.toml", '[[parameters]]\nkind = "fitted"\ndraws = "fit.csv"\n'),
    )
    assert "'z.2'" in error
    assert "`columns`" in error


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_ensembles(tmp_path, engine):
    heads = 20 + RNG.normal(size=(2, 12, 3))
    heads[1, :, 2] = heads[0, 4, 0] = np.nan
    dataset = xr.Dataset(
        {"head": (("time", "realization", "well"), heads), "top": ("well", [1.0, 2, 3])},
        {
            "time": np.float32([0.1, 2.5]),
            "realization": np.arange(100, 112),
            "well": ["A", "Bé", "C"],
        },
    )
    packing = {"head": {"dtype": "int16", "scale_factor": 1e-3, "add_offset": 20, "_FillValue": -1}}
    dataset.to_netcdf(path := tmp_path / "runs.nc", engine=engine, encoding=packing)
    table = jb.read_table(path)
    assert table.names == ("head_0.1_A", "head_0.1_Bé", "head_0.1_C", "head_2.5_A", "head_2.5_Bé")
    assert table.members[0] == "100"
    np.testing.assert_allclose(table.values, heads.swapaxes(0, 1).reshape(12, 6)[:, :5], atol=1e-3)
    dataset.rename(realization="k").to_netcdf(path, engine=engine)
    with pytest.raises(ValueError, match=r"k \(12\).*--member"):
        jb.read_table(path)
    assert jb.read_table(path, member="k", value="head", drop_failed=True).values.shape == (11, 5)
    with pytest.raises(ValueError, match="cannot be read as netCDF"):
        jb.read_table(written(path, path.read_bytes()[:-200]))


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_coordinates_are_no_measurements(tmp_path, engine):
    heads, conductivities = RNG.normal(size=(12, 2)), RNG.normal(size=12)
    dataset = xr.Dataset({"head": (("member", "well"), heads)}, {"K": ("member", conductivities)})
    dataset.to_netcdf(path := tmp_path / "runs.nc", engine=engine)
    np.testing.assert_array_equal(jb.read_table(path).values, heads)
    assert "'K'" in repr(jb.read_table(path))
    np.testing.assert_array_equal(jb.read_table(path, value="K").values[:, 0], conductivities)


def test_unsigned_integers_in_classic_netcdf(tmp_path):
    levels = RNG.integers(0, 60000, size=(12, 2)) / 100
    packing = {"dtype": "int16", "_Unsigned": "true", "scale_factor": 0.01, "_FillValue": -1}
    dataset = xr.Dataset({"level": (("member", "well"), levels)})
    dataset.to_netcdf(path := tmp_path / "runs.nc", engine="scipy", encoding={"level": packing})
    np.testing.assert_allclose(jb.read_table(path).values, levels)


def test_chains_are_joined_by_a_pattern(tmp_path):
    draws = RNG.normal(size=(3, 20, 2)).round(4)
    for chain, own in zip((1, 2, 10), draws, strict=True):
        rows = pd.DataFrame({"lp__": -(own[:, 0] ** 2), "a": own[:, 0], "b": own[:, 1]})
        written(
            tmp_path / f"fit_{chain}.csv", f"# id = {chain}\n{rows.to_csv(index=False)}# Elapsed\n"
        )
    table = jb.read_table(tmp_path / "fit_*.csv")
    np.testing.assert_array_equal(table.values, draws.reshape(60, 2))
    assert "3 files were joined" in repr(table)
    written(tmp_path / "fit_summary.csv", HEADS.to_csv())
    with pytest.raises(ValueError, match=r"fit_summary\.csv .* do not have the same columns"):
        jb.read_table(tmp_path / "fit_*.csv")


def test_damage_inside_compressed_netcdf_values_names_the_file(tmp_path):
    dataset = xr.Dataset({"head": (("member", "well"), RNG.normal(size=(400, 30)))})
    dataset.to_netcdf(
        path := tmp_path / "runs.nc", engine="h5netcdf", encoding={"head": {"zlib": True}}
    )
    raw = path.read_bytes()
    path.write_bytes(raw[: len(raw) // 2] + bytes(64) + raw[len(raw) // 2 + 64 :])
    with pytest.raises(ValueError, match=r"runs\.nc cannot be read as netCDF"):
        jb.read_table(path)
