"""Seeded PEST data sets, with fixed, tied and log parameters and prior information."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyemu

CONTROL = """pcf
* control data
restart estimation
{parameters} {observations} 1 {equations} 4
1 1 single point 1 0 0
10.0 2.0 0.3 0.03 10
3.0 3.0 0.001
0.1
-1 0.005 4 4 0.001 4
1 1 1
* parameter groups
p relative 0.01 0.0 switch 2.0 parabolic
* parameter data
{parameter_lines}
* observation groups
head
flow
pred
regul_p
* observation data
{observation_lines}
* model command line
model.bat
* model input/output
in.tpl in.dat
out.ins out.dat
* prior information
{equation_lines}
++forecasts({forecasts})
"""


class PestSet(NamedTuple):
    pst: Path
    jco: Path
    # Of the observations by the adjustable parameters.
    jacobian: np.ndarray
    rows: list[str]
    free: list[str]
    weights: np.ndarray
    forecasts: list[str]

    @property
    def arguments(self):
        return "select", self.pst, "--jacobian", self.jco

    def named(self, *, weighted):
        pairs = zip(self.rows, self.weights, strict=True)
        return [name for name, own in pairs if (own > 0) == weighted and name not in self.forecasts]

    def schur(self, **options):
        found = pyemu.Schur(
            str(self.jco), pst=str(self.pst), forecasts=self.forecasts, verbose=False, **options
        )
        found.drop_prior_information()
        return found


def smooth_rows(rng, rows, columns):
    """Each sees the parameters near a place of its own, as a head does."""
    places, widths = rng.random((rows, 1)), rng.uniform(0.03, 0.3, (rows, 1))
    near = np.exp(-np.abs(np.linspace(0, 1, columns) - places) / widths)
    return near * rng.normal(1, 1, (rows, columns)) / np.sqrt(columns)


def pest_set(folder, seed, parameters=12, weighted=6, candidates=7, forecasts=2):
    rng = np.random.default_rng(seed)
    kinds = ["log", "fixed", "tied", *rng.choice(["log", "none", "none"], parameters - 1)]
    names, highs = [f"p{k}" for k in range(len(kinds))], 10 ** rng.uniform(0.5, 1.5, len(kinds))
    free = [name for name, kind in zip(names, kinds, strict=True) if kind in ("log", "none")]
    lines = [
        f"{name} {kind} factor 1.0 0.1 {high:.6g} p 1.0 0.0 1"
        for name, kind, high in zip(names, kinds, highs, strict=True)
    ]
    weights = np.append(rng.uniform(1, 20, weighted).round(3), np.zeros(candidates + forecasts))
    weights[:-forecasts] = rng.permutation(weights[:-forecasts])
    rows = [f"o{k}" for k in range(len(weights))]
    groups = [*np.resize(["head", "flow"], len(rows) - forecasts), *["pred"] * forecasts]
    text = CONTROL.format(
        parameters=len(names),
        observations=len(rows),
        equations=1,
        parameter_lines="\n".join([*lines, "p2 p0"]),
        observation_lines="\n".join(map("{} 2.0 {} {}".format, rows, weights, groups)),
        equation_lines="pi0 1.0 * log(p0) = 0.0 50.0 regul_p",
        forecasts=",".join(rows[-forecasts:]),
    )
    (pst := folder / "model.pst").write_text(text)
    jacobian = smooth_rows(rng, len(rows), len(free))
    whole = np.vstack([jacobian, np.eye(1, len(free))])
    pyemu.Jco(whole, [*rows, "pi0"], free).to_binary(str(jco := folder / "model.jcb"))
    return PestSet(pst, jco, jacobian, rows, free, weights, rows[-forecasts:])
