"""A Jacobian with the roles and the noise of its rows, as its control file and the flags say."""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._base.arrays import Host
from .._base.text import counted, fold, listed, printable
from .._estimate.ensemble import MAX_COLUMNS
from .._io.jacobians.calibrated import Jacobian
from .._io.jacobians.control import Control
from .._io.jacobians.covariances import read_covariance
from .._io.jacobians.matrices import check_finite, places_of
from .._io.tables.side import name_key, read_noise, unmatched
from .._select.candidates import Names, Roles
from .._select.worth import Linear
from .._tables.table import Table, numbered
from .options import TableOptions
from .runs import named_roles, reading_of

_FLAGS = (
    "--noise-std --noise-table --noise-relative --columns --exclude --target --prior --transpose "
    "--sheet --encoding --decimal --header"
)


class Calibrated(NamedTuple):
    jacobian: Jacobian
    control: Control | None
    options: TableOptions

    @staticmethod
    def read(control: Path | None, path: Path, options: TableOptions) -> "Calibrated":
        if strange := [flag for flag in options.given if flag not in _FLAGS.split()]:
            raise ValueError(
                f"{', '.join(strange)}: that is for a table of runs. A Jacobian has Gaussian noise "
                "and no runs, so leave it out."
            )
        if control == path:
            control = None
        if control is not None and control.suffix.lower() != ".pst":
            raise ValueError(
                f"With --jacobian, {control} must be a PEST control file, ending in .pst. Or leave "
                "it out, and give --prior and --noise-std."
            )
        if options.noise_std is not None and not 0 < options.noise_std < np.inf:
            raise ValueError(f"--noise-std must be positive; got {options.noise_std}.")
        if not 0 <= options.noise_relative < np.inf or (options.noise_relative and not control):
            raise ValueError(
                "--noise-relative is a positive share of the values in a control file. Without "
                "one, give --noise-std or --noise-table."
            )
        reading = reading_of(options)
        own = None if control is None else Control.read(control, reading)
        return Calibrated(Jacobian.read(path, own, reading), own, options)

    @property
    def table(self) -> Table:
        """One without runs, in which to look up names."""
        return Table(np.zeros((0, len(rows := self.jacobian.rows))), tuple(rows), numbered(0))

    def in_use(self, names: Names, existing: list[str] | None) -> tuple[Linear, Roles, str]:
        """Also all that was read, which is printed."""
        (path, values, rows, parameters, facts), options = self.jacobian, self.options
        facts = [f"{counted(len(rows), 'row')} by {counted(values.shape[1], 'parameter')}", *facts]
        try:
            roles, stds = self._with_noise(self._roles(names, existing, facts), facts)
            columns = parameters or range(values.shape[1])
            values[np.setdiff1d(np.arange(len(rows)), roles.used)] = 0
            check_finite(path, values, rows, columns)
            slopes, source = self.jacobian.under(options.prior, self.control, reading_of(options))
            stds, correlation = self._correlated(stds, roles.existing, facts)
            facts += [f"The prior is from {source}.", _counts(roles, rows)]
        finally:
            text = "\n  ".join(map(printable, facts))
            print(f"Read {printable(str(path))}: {text}", file=sys.stderr, flush=True)
        return Linear(tuple(rows), slopes, stds, correlation, is_linearised=True), roles, text

    def _roles(self, names: Names, existing: list[str] | None, facts: list[str]) -> Roles:
        """Weighted observations exist, unless they are forecasts or excluded."""
        named, control = named_roles(self.table, self.options, names.groups, existing), self.control
        if control is None:
            roles = names.roles(**named, prefix="--")
            return roles._replace(existing=[k for k in roles.existing if k not in roles.forecasts])
        own = control.observations
        if named["target"] is None:
            lacks, remedy = f"{control.path} has no observation for its forecast", "Give --target"
            named["target"] = places_of(control.forecasts, own.names, lacks, remedy)
        roles, is_weighted = names.roles(**named, prefix="--"), own.weights > 0
        # Those of regularisation are no measurements.
        is_prior = np.char.startswith(own.groups, "regul")
        if is_prior.any():
            facts.append(f"{counted(is_prior.sum(), 'observation')} of regularisation left out.")
        if weighted := [own.names[k] for k in roles.forecasts if is_weighted[k]]:
            facts.append(f"{listed(weighted)}: a forecast is not measured, whatever its weight.")
        barred = {*roles.forecasts, *names.find(named["exclude"], "--exclude")}
        taken = {*np.flatnonzero(is_weighted & ~is_prior).tolist(), *roles.existing} - barred
        # Its other forecasts cannot be measured either, unless --columns says so.
        stated = set() if named["columns"] else set(map(fold, control.forecasts))
        is_free = ~(is_weighted | is_prior)
        offered = [k for k in roles.offered if is_free[k] and fold(own.names[k]) not in stated]
        return Roles(offered, sorted(taken), roles.forecasts)

    def _stated(self, facts: list[str]) -> Host:
        """The stds by the flags, and by the control file. NaN where neither gives one."""
        options, rows = self.options, self.jacobian.rows
        stds = np.full(len(rows), options.noise_std or np.nan)
        if self.control is not None:
            own = self.control.observations
            if options.noise_relative:
                stds = np.hypot(np.nan_to_num(stds), options.noise_relative * own.values)
            stds = np.divide(1, own.weights, out=stds, where=own.weights > 0)
            stds = np.where(own.stds > 0, own.stds, stds)
        if (path := options.noise_table) is not None:
            stated = read_noise(path, reading_of(options))
            facts += unmatched(path, stated, rows)
            by_key = {name_key(name): std for name, std in stated.items() if np.isfinite(std)}
            stds = np.array(
                [by_key.get(name_key(n), std) for n, std in zip(rows, stds, strict=True)]
            )
        return np.where(stds > 0, stds, np.nan)

    def _with_noise(self, roles: Roles, facts: list[str]) -> tuple[Roles, Host]:
        """A candidate with no noise of its own is measured as well as its group is now."""
        stds, rows = self._stated(facts), self.jacobian.rows
        wanted = np.isin(np.arange(len(rows)), roles.offered + roles.existing)
        if self.control is not None:
            own = self.control.observations
            for group in np.unique(own.groups[wanted & np.isnan(stds)]).tolist():
                if (models := (own.groups == group) & (own.weights > 0)).any():
                    median = np.median(stds[models])
                    stds[(own.groups == group) & np.isnan(stds)] = median
                    facts.append(
                        f"Candidates of group {group!r} get the median std of its weighted ones, "
                        f"{median:.3g}. --noise-std or --noise-table gives another."
                    )
        offered = [k for k in roles.offered if not np.isnan(stds[k])]
        if lacking := [rows[k] for k in np.flatnonzero(wanted & np.isnan(stds))]:
            text = f"No noise is known for {listed(lacking, 4)}"
            is_named = self.options.columns or np.isnan(stds[roles.existing]).any()
            if self.control is None or is_named or not offered:
                raise ValueError(f"{text}. Give --noise-std or --noise-table, or exclude them.")
            facts.append(f"{text}, so they are left out. --noise-std makes them candidates.")
        return roles._replace(offered=offered), np.nan_to_num(stds, nan=1.0)

    def _correlated(
        self, stds: Host, existing: list[int], facts: list[str]
    ) -> tuple[Host, Host | None]:
        """As in PEST, a group's covariance matrix takes the place of its weights."""
        control, correlation = self.control, None
        for group, path in control.covariances.items() if control else ():
            assert control is not None
            members = np.flatnonzero(control.observations.groups == group)
            if not (kept := np.flatnonzero(np.isin(members, existing)).tolist()):
                continue
            if len(stds) > MAX_COLUMNS:
                raise ValueError(
                    f"With a covariance matrix, such as {path}, the limit is {MAX_COLUMNS:,} "
                    f"observations; got {len(stds):,}. Give the group weights, or keep fewer."
                )
            names = [self.jacobian.rows[k] for k in members]
            block = read_covariance(path, reading_of(self.options), names)
            if set(map(fold, block.names)) != set(map(fold, names)):
                block = read_covariance(path, reading_of(self.options), names, renames=True)
            root = block.of(places_of([names[k] for k in kept], block.names, "", "")).root()
            root, rows = np.diag(root) if root.ndim == 1 else root, members[kept]
            stds[rows] = np.linalg.norm(root, axis=1)
            correlation = np.eye(len(stds)) if correlation is None else correlation
            correlation[np.ix_(rows, rows)] = root @ root.T / np.outer(stds[rows], stds[rows])
            facts.append(f"The noise of group {group!r} is from {path}.")
        return stds, correlation


def _counts(roles: Roles, rows: list[str]) -> str:
    forecasts = listed(rows[k] for k in roles.forecasts) or "none, so all parameters count"
    return (
        f"{len(roles.existing):,} are measured already, and {len(roles.offered):,} are candidates. "
        f"Forecasts: {forecasts}."
    )
