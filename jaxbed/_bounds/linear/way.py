"""One step, on the first nodes and the probes. It keeps its bounds only if they suffice."""

import dataclasses
from typing import Protocol

import numpy as np

from ..experiment import Experiment
from ..interval import Interval, Tolerance
from ..sample import Sample
from ..way import AbstractWay, Budget, Plan, opening
from .closed_forms import Affine


class Question(Protocol):
    def if_affine(
        self, measured: Affine, forecasts: Affine, sample: Sample, tolerance: Tolerance
    ) -> Interval | None: ...


@dataclasses.dataclass(frozen=True)
class LinearWay(AbstractWay):
    question: Question
    experiment: Experiment
    tolerance: Tolerance
    is_tried: bool = False

    def plan(self, goal: float, least_gain: float, budget: Budget) -> Plan | None:
        one = self.experiment
        if self.is_tried or one.pilot is None or one.probed is None:
            return None
        is_sound = one.likelihood._is_additive and np.all(np.abs(one.probed) < 1e100)
        return opening(None) if is_sound else None

    def refine(self, step: None) -> "LinearWay":
        one, sample = self.experiment, self.experiment.first_sample
        assert one.pilot is not None and one.probes is not None and one.probed is not None
        count, fit = len(sample.groups), one.pilot.measured
        slopes = np.hstack([own.slopes for own in one.pilot.fits]) * ~fit.flat[:, None]
        intercept = np.concatenate([own.intercept for own in one.pilot.fits])
        runs = (
            (one.nodes.outputs(one.index, count), one.nodes.w[:count]),
            (one.probed, one.probes.w),
        )
        parts = slopes, *(columns - intercept - w @ slopes for columns, w in runs)
        measured = Affine(*(fit.whiten(part[:, : one.size]) for part in parts))
        forecasts = Affine(*(part[:, one.size :] for part in parts))
        with np.errstate(all="ignore"):
            bounds = self.question.if_affine(measured, forecasts, sample, self.tolerance)
        is_finite = all(np.isfinite(part).all() for part in parts)
        suffices = is_finite and bounds is not None and bounds.meets(self.tolerance)
        return dataclasses.replace(self, is_tried=True, bounds=bounds if suffices else None)
