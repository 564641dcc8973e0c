"""Bayesian optimal experimental design: where to measure, and how much you will learn."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import fem, models, plot
    from ._entropy.cubature import Grid, Mobius
    from ._entropy.density import gmm_logpdf
    from ._entropy.product import Product
    from ._entropy.rules import Paired, Sampled
    from ._estimate.condition import condition
    from ._estimate.driver import compare, eig
    from ._estimate.ensemble import eig_from_outputs
    from ._estimate.error_terms import error_terms
    from ._estimate.objective import eig_objective, evidence_entropy
    from ._estimate.uncertainty import uncertainty
    from ._io.results import load, save
    from ._io.tables.runs import read_table
    from ._nodes.construction import lattice_vector
    from ._nodes.cube import MonteCarlo
    from ._nodes.lattice import Lattice
    from ._nodes.sobol import Sobol
    from ._problem.forecast import Forecast
    from ._problem.likelihoods import (
        Bernoulli,
        Binomial,
        Censored,
        CensoredSeries,
        ExponentialCov,
        GaussianNoise,
        Likelihood,
        Multinomial,
        Poisson,
        StudentNoise,
    )
    from ._problem.priors import (
        Dirichlet,
        Distribution,
        Fitted,
        Independent,
        LogNormal,
        Normal,
        Samples,
        Transformed,
        Uniform,
    )
    from ._problem.problem import FieldModel, Problem
    from ._results.accuracy import AccuracyWarning
    from ._results.types import (
        Comparison,
        ErrorTerms,
        Estimate,
        Optimum,
        Rehearsal,
        Selection,
        Uncertainty,
    )
    from ._runtime.runs import Runs
    from ._runtime.simulator import Simulator
    from ._search.optimize import optimize
    from ._search.spaces import Box, Choice, Sensors, Shares, Times
    from ._search.survey import gain_curve, gain_map
    from ._select.selection import select
    from ._studies.adaptive import Adaptive
    from ._studies.rehearse import rehearse

__version__ = "0.1.0"

# Names load on first use, so that `jaxbed --help` does not wait for JAX.
_MODULES = {
    "_problem.problem": "Problem FieldModel",
    "_problem.forecast": "Forecast",
    "_problem.priors": "Uniform Normal LogNormal Samples Independent Transformed Distribution "
    "Fitted Dirichlet",
    "_problem.likelihoods": (
        "GaussianNoise ExponentialCov StudentNoise Censored CensoredSeries Likelihood "
        "Bernoulli Binomial Multinomial Poisson"
    ),
    "_nodes.cube": "MonteCarlo",
    "_nodes.lattice": "Lattice",
    "_nodes.sobol": "Sobol",
    "_nodes.construction": "lattice_vector",
    "_entropy.density": "gmm_logpdf",
    "_entropy.rules": "Sampled Paired",
    "_entropy.product": "Product",
    "_entropy.cubature": "Mobius Grid",
    "_runtime.runs": "Runs",
    "_runtime.simulator": "Simulator",
    "_results.accuracy": "AccuracyWarning",
    "_results.types": "Comparison ErrorTerms Estimate Optimum Rehearsal Selection Uncertainty",
    "_estimate.objective": "eig_objective evidence_entropy",
    "_estimate.driver": "eig compare",
    "_estimate.ensemble": "eig_from_outputs",
    "_estimate.uncertainty": "uncertainty",
    "_estimate.condition": "condition",
    "_estimate.error_terms": "error_terms",
    "_search.spaces": "Box Times Choice Shares Sensors",
    "_search.optimize": "optimize",
    "_search.survey": "gain_curve gain_map",
    "_select.selection": "select",
    "_studies.adaptive": "Adaptive",
    "_studies.rehearse": "rehearse",
    "_io.results": "load save",
    "_io.tables.runs": "read_table",
}

__all__ = [
    "AccuracyWarning",
    "Adaptive",
    "Bernoulli",
    "Binomial",
    "Box",
    "Censored",
    "CensoredSeries",
    "Choice",
    "Comparison",
    "Dirichlet",
    "Distribution",
    "ErrorTerms",
    "Estimate",
    "ExponentialCov",
    "FieldModel",
    "Fitted",
    "Forecast",
    "GaussianNoise",
    "Grid",
    "Independent",
    "Lattice",
    "Likelihood",
    "LogNormal",
    "Mobius",
    "MonteCarlo",
    "Multinomial",
    "Normal",
    "Optimum",
    "Paired",
    "Poisson",
    "Problem",
    "Product",
    "Rehearsal",
    "Runs",
    "Sampled",
    "Samples",
    "Selection",
    "Sensors",
    "Shares",
    "Simulator",
    "Sobol",
    "StudentNoise",
    "Times",
    "Transformed",
    "Uncertainty",
    "Uniform",
    "compare",
    "condition",
    "eig",
    "eig_from_outputs",
    "eig_objective",
    "error_terms",
    "evidence_entropy",
    "fem",
    "gain_curve",
    "gain_map",
    "gmm_logpdf",
    "lattice_vector",
    "load",
    "models",
    "optimize",
    "plot",
    "read_table",
    "rehearse",
    "save",
    "select",
    "uncertainty",
]


def __getattr__(name: str) -> Any:
    if name in ("fem", "models", "plot"):
        return importlib.import_module(f".{name}", __name__)
    for module, names in _MODULES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f".{module}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
