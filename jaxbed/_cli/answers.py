"""What a problem file's design leaves unknown, in the file's own names and units."""

import re
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.arrays import as_design, generator
from .._estimate.uncertainty import uncertainties
from .._io import schema
from .._io.problem_file import Study
from .._nodes.stream import Stream
from .._problem.problem import Problem
from .._results.types import Estimate, Uncertainty
from .._runtime.campaign import Campaign
from .._runtime.forecasts import check_varies
from .._runtime.model import Model
from .._runtime.runs import needs_emulator
from .._runtime.simulator import Simulator
from .._search.spaces import as_chart
from .output import Rows
from .process import all_devices

# Without forecasts, a Python model's parameters are shown if they are this few. Nobody asked for
# that, so it takes no more than twice the runs of the gain, or this many.
_MOST_PARAMETERS, _UNASKED_RUNS = 12, 30_000
_TRIAL_RUNS = 128


class Answers(NamedTuple):
    left: Uncertainty | None = None
    units: tuple[str, ...] = ()

    @property
    def lines(self) -> list[str]:
        return self.left._lines(self.units) if self.left else []

    @property
    def tables(self) -> list[Rows]:
        return [[("",), *((line,) for line in self.lines)]] if self.left else []

    @property
    def fields(self) -> dict[str, Any]:
        return {"forecasts": self.left} if self.left else {}

    @property
    def warnings(self) -> tuple[str, ...]:
        """A file has its own name for this tolerance."""
        own = self.left.warnings if self.left and self.units else ()
        return tuple(re.sub(r"\brtol\b", "std_rtol in [estimate]", text) for text in own)


def answers_for(
    study: Study,
    problem: Problem,
    design: Any,
    estimate: Estimate,
    seed: int,
    campaign: Campaign | None = None,
) -> Answers:
    options = study.budget | study.spec.estimate.given("rtol", "atol", "target", "check_mesh")
    if rtol := options.pop("std_rtol", None):
        options["rtol"] = rtol
    if not (forecasts := study.spec.forecasts):
        is_black_box = isinstance(problem.forward, Simulator) or needs_emulator(problem.forward)
        is_plain = isinstance(study.spec.model, schema.Python) and not is_black_box
        if not is_plain or problem.prior._size > _MOST_PARAMETERS:
            return Answers()
        options["max_evaluations"] = max(2 * estimate.evaluations, _UNASKED_RUNS)
    key = jax.random.key(int(np.random.default_rng([seed, 2]).integers(2**31)))
    (left,) = uncertainties(
        problem,
        [design],
        key=key,
        target=study.forecasts,
        devices=all_devices(),
        campaign=campaign,
        **options,
    )
    return Answers(left, tuple(spec.unit for spec in forecasts))


def check_forecasts(study: Study, problem: Problem, key: Any, campaign: Campaign | None) -> None:
    """A few runs now spare a search whose forecasts would fail at its end."""
    if (forecasts := study.forecasts) is None or isinstance(problem.forward, Simulator):
        return
    if campaign is not None:
        check_varies(forecasts, campaign.forecasts(problem.forward, forecasts), campaign.eps)
    else:
        chart = as_chart(study.designs.space(), study.mesh)
        design = as_design(chart.decode(chart.draw(1, rng := generator(key))[0]))
        model = Model(problem.forward, problem.prior, design, all_devices(), forecast=forecasts)
        w = model.at_nodes(Stream(problem.prior.dim, rng).take(_TRIAL_RUNS))
        (outputs,) = model.source.outputs(w, [design])
        check_varies(forecasts, outputs[:, -len(model.source.forecast_names) :], model.eps)
