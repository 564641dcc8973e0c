"""Docking and logistic regression in Pyro, with its nested and its marginal estimator."""

import numpy as np
import pyro
import torch
from enumerated import LOGISTIC_HIGH, LOGISTIC_LOW
from pyro import distributions
from pyro.contrib.oed.eig import marginal_eig, nmc_eig

torch.set_default_dtype(torch.float64)
pyro.enable_validation(False)
# The data of one call. More would not fit the cache, or for docking the memory.
CHUNK = {"docking": 64, "logistic regression": 512}
_COMPONENTS = 64


def _docking(scores):
    with pyro.plate_stack("batch", scores.shape[:-1]):
        top = pyro.sample("top", distributions.Beta(25.0, 75.0))[..., None]
        bottom = pyro.sample("bottom", distributions.Beta(4.0, 96.0))[..., None]
        middle = pyro.sample("middle", distributions.Normal(-50.0, 15.0))[..., None]
        slope = pyro.sample("slope", distributions.Normal(-0.15, 0.1))[..., None]
        rates = bottom + (top - bottom) * torch.sigmoid(slope * (scores - middle))
        pyro.sample("y", distributions.Bernoulli(rates).to_event(1))
    return rates


def _logistic(runs):
    low, high = torch.tensor(LOGISTIC_LOW), torch.tensor(LOGISTIC_HIGH)
    with pyro.plate_stack("batch", runs.shape[:-2]):
        slopes = pyro.sample("slopes", distributions.Uniform(low, high).to_event(1))
        logits = slopes[..., :1] + (runs * slopes[..., None, 1:]).sum(-1)
        pyro.sample("y", distributions.Bernoulli(logits=logits).to_event(1))
    return torch.sigmoid(logits)


MODELS = {
    "docking": (_docking, ["top", "bottom", "middle", "slope"]),
    "logistic regression": (_logistic, ["slopes"]),
}


def chances(name, design, count):
    """At draws from the prior."""
    design = torch.tensor(design)
    return MODELS[name][0](design.expand(count, *design.shape)).numpy()


def nested(name, design, chunks, inner, seed):
    (model, latents), design = MODELS[name], torch.tensor(design)[None]
    pyro.set_rng_seed(seed)
    values = [nmc_eig(model, design, ["y"], latents, N=CHUNK[name], M=inner) for _ in range(chunks)]
    return float(np.mean(values))


class _Table(distributions.TorchDistribution):
    """A probability for each of the 64 outcomes, which can match the evidence exactly."""

    arg_constraints = {}  # noqa: RUF012

    def __init__(self, logits):
        self.logs = logits.log_softmax(0)
        super().__init__(event_shape=(6,))

    def log_prob(self, y):
        return self.logs[(y @ 2.0 ** torch.arange(6)).long()]


class _Mixture(distributions.TorchDistribution):
    arg_constraints = {}  # noqa: RUF012

    def __init__(self, logits, shares):
        self.logits, self.shares = logits, shares.log_softmax(0)
        super().__init__(event_shape=logits.shape[1:])

    def log_prob(self, y):
        rest = self.shares - torch.nn.functional.softplus(self.logits).sum(1)
        return (y @ self.logits.T + rest).logsumexp(-1)


def marginal(name, design, steps, final, seed):
    """The guide is the table of all outcomes, or a mixture that starts at prior draws."""
    model, latents = MODELS[name]
    pyro.set_rng_seed(seed)
    pyro.clear_param_store()
    first = torch.logit(torch.tensor(chances(name, design, _COMPONENTS)))

    def guide(design, observations, targets):
        shares = pyro.param("shares", torch.zeros(_COMPONENTS))
        is_table = name == "logistic regression"
        pyro.sample(
            "y", _Table(shares) if is_table else _Mixture(pyro.param("logits", first), shares)
        )

    rate = 0.02 if name == "docking" else 0.3
    optimiser = pyro.optim.ClippedAdam({"lr": rate, "lrd": 0.02 ** (1 / steps)})
    arguments = (model, torch.tensor(design)[None], ["y"], latents, 512, steps, guide, optimiser)
    return float(marginal_eig(*arguments, final_num_samples=final).detach())
