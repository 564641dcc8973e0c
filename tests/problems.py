"""Problems whose EIG is known independently, for the tests and the calibration benchmark."""

import copy
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from enumerated import LOGISTIC_HIGH, LOGISTIC_LOW
from oracles import gaussian_eig, normal_scalar_eig, scalar_eig
from scipy import stats
from scipy.special import ndtr, xlogy

import jaxbed as jb
from jaxbed._io.problem_file import Study


class Known(NamedTuple):
    problem: jb.Problem
    truth: float
    design: Any = None
    target: Any = None
    # How far the answer itself may be off, if by more than its last digit.
    slack: float = 0.0


def _noise(std):
    return jb.GaussianNoise(std=std)


def _standard(f, std, dim=1):
    return jb.Problem(lambda x, _: f(x), jb.Normal(np.zeros(dim), std=1.0), _noise(std))


def _midpoints(low, high, count=20000):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def huan_marzouk():
    def forward(x, d):
        return x**3 * d**2 + x * jnp.exp(-jnp.abs(0.2 - d))

    return jb.Problem(forward, jb.Uniform(0.0, 1.0), _noise(0.01))


def _correlated():
    matrix = np.array([[1.0, 2], [2, 3], [3, 4]])
    noise = 0.1 * np.eye(3) - 0.05 * (np.eye(3, k=1) + np.eye(3, k=-1))
    prior = jb.Normal([0, 0], cov=[[2, -1], [-1, 2]])
    return Known(jb.Problem(lambda x, _: matrix @ x, prior, jb.GaussianNoise(cov=noise)), 4.457380)


def _ab_test():
    arms = np.repeat([0, 1], 50)
    problem = jb.Problem(lambda x, _: x[arms], jb.Normal(0, std=[10, 2.5]), _noise(1.0))
    return Known(problem, 7.132596)


def _hundred_outputs():
    # Orthogonal profiles carry tanh(x₁) and x₂³, so the gain splits into two scalar ones.
    t = (np.arange(100) + 0.5) / 100
    profiles = np.stack([np.cos(np.pi * t), np.cos(2 * np.pi * t)], 1) / np.sqrt(50)
    problem = _standard(lambda x: profiles @ jnp.stack([jnp.tanh(x[0]), x[1] ** 3]), 0.5, 2)
    return Known(problem, normal_scalar_eig(np.tanh, 0.5) + normal_scalar_eig(lambda x: x**3, 0.5))


def _rare_event():
    chance = ndtr(-2.8)
    truth = -xlogy(chance, chance) - xlogy(1 - chance, 1 - chance)
    return Known(_standard(lambda x: 30.0 * (x > 2.8), 1.0), truth)


def _bounded_sharp():
    problem = jb.Problem(lambda x, _: x, jb.Uniform(np.zeros(3), 1.0), _noise(0.005))
    return Known(problem, 3 * scalar_eig(_midpoints(0, 1), 0.005))


def _nuisance():
    # sinh undoes the prior's arcsinh, so the answer is that of a linear Gaussian model.
    from jax.scipy.special import ndtri

    matrix = np.array([[1.0, 0.8, 0.0], [0.0, 0.5, 1.0], [1.0, -1.0, 0.5]])
    prior = jb.Transformed(lambda u: jnp.arcsinh(ndtri(u)), 3)
    problem = jb.Problem(lambda x, _: matrix @ jnp.sinh(x), prior, _noise(0.3))
    rest = gaussian_eig(matrix[:, 1:2], np.eye(1), 0.09 * np.eye(3))
    return Known(problem, gaussian_eig(matrix, np.eye(3), 0.09 * np.eye(3)) - rest, None, [0, 2])


def _lognormal(std, dim=1):
    problem = jb.Problem(lambda x, _: x, jb.LogNormal(np.zeros(dim), std=0.7), _noise(std))
    return Known(problem, dim * normal_scalar_eig(lambda x: np.exp(0.7 * x), std, 5.5, 40001))


def threshold(share, jump=40.0):
    """One class of `share`, `jump` noise units from the other."""
    problem = jb.Problem(lambda x, _: jump * (x < share), jb.Uniform(0, 1), _noise(1.0))
    return Known(problem, scalar_eig([0, jump], 1.0, [1 - share, share]))


def _threshold_and_slope():
    def forward(x, _):
        return jnp.stack([x[0], 40.0 * (x[1] < 0.018)])

    prior = jb.Independent(jb.Normal(0, std=1), jb.Uniform(0, 1))
    truth = 0.5 * np.log(2) + threshold(0.018).truth
    return Known(jb.Problem(forward, prior, _noise(1.0)), truth)


def _discrete(is_summed):
    """Alone, a discrete prior is summed. Beside a continuous part it is sampled."""
    values, weights = np.array([0.0, 3, 9, 30]), np.array([0.7, 0.26, 0.035, 0.005])
    prior, truth = jb.Samples(values, weights), scalar_eig(values, 1.0, weights)
    if not is_summed:
        prior = jb.Independent(prior, jb.Normal(0, std=0.1))
        truth += 0.5 * np.log1p(0.01)
    return Known(jb.Problem(lambda x, _: x, prior, _noise(1.0)), truth)


def _between(problem, design, low, high, error):
    """An answer from a lower and an upper nested Monte Carlo bound, and their standard error."""
    return Known(problem, (low + high) / 2, design, slack=(high - low) / 2 + 2 * error)


def _sir_rates(time, state, x):
    infected = x[0] * state[0] * state[1] / 500
    return jnp.stack([-infected, infected - x[1] * state[1]])


def _sir(x, times):
    """With diffrax's defaults: it raises on failure, and has reverse-mode derivatives only."""
    import diffrax

    return diffrax.diffeqsolve(
        diffrax.ODETerm(_sir_rates),
        diffrax.Tsit5(),
        0.0,
        50.0,
        0.1,
        jnp.array([498.0, 2.0]),
        args=x,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
    ).ys[:, 1]


def _epidemic(std, low, high):
    problem = jb.Problem(_sir, jb.LogNormal(np.log([0.5, 0.1]), std=0.5), _noise(std))
    return _between(problem, np.arange(10.0, 51, 10), low, high, 0.004)


def _two_sources(x, points):
    squares = jnp.sum((points[:, None] - x.reshape(1, 2, 2)) ** 2, axis=-1)
    return jnp.log(0.1 + jnp.sum(1 / (1e-4 + squares), axis=1))


def _location_finding(count, *answer):
    i = np.arange(count)
    spiral = (
        0.85 * np.sqrt(-2 * np.log(1 - (i + 0.5) / count)) * np.exp(1j * i * np.pi * (3 - 5**0.5))
    )
    problem = jb.Problem(_two_sources, jb.Normal(np.zeros(4), std=1.0), _noise(0.5))
    return _between(problem, np.stack([spiral.real, spiral.imag], axis=1), *answer)


@functools.cache
def aquifer_study():
    return Study.read(Path(__file__).parents[1] / "examples" / "aquifer.toml")


# The example's two fixed sensors, and eight more.
AQUIFER_LAYOUT = (
    np.array([500_000.0, 4_000_000.0])
    + np.array(
        [
            [1300, 2900, 2100, 3800, 5000, 2400, 4300, 3000, 2000, 3000],
            [2300, 1000, 1150, 1350, 2200, 3200, 2850, 2700, 500, 1700],
        ]
    ).T
)


def aquifer_problem(noise, mesh=None, **changes):
    """The example with other noise, on another mesh, or with changes to its field."""
    study = copy.copy(aquifer_study())
    field = study.spec.model.field.given("covariance") | changes
    study.field = jb.models.RandomField(mesh or study.mesh, **field)
    problem = study.with_wells([], [])
    return jb.Problem(problem.forward, problem.prior, _noise(noise))


def _aquifer(std, truth):
    problem = aquifer_study().problem
    noisy = jb.Problem(problem.forward, problem.prior, _noise(std))
    return Known(noisy, truth, AQUIFER_LAYOUT, slack=0.02)


def death_process():
    """Ten die at a rate b. They are counted after a wait, and after a further one."""

    def shares(b, waits):
        alive = jnp.exp(-b * jnp.cumsum(waits))
        return -jnp.diff(alive, prepend=1.0, append=0.0)

    return jb.Problem(shares, jb.LogNormal(0, std=1), jb.Multinomial(10))


def working_memory():
    return jb.Problem(
        lambda span, lengths: span - lengths, jb.Normal(7, std=2), jb.Bernoulli(logits=True)
    )


# Found by `optimize`. `enumerated.logistic_eig` gives 1.995166 on 2^18 nodes.
SIX_RUNS = np.array(
    [
        [1, -0.418, 1, -1],
        [0.811, -1, -1, -1],
        [-1, 0.592, -1, -1],
        [-1, 0.43, -1, 1],
        [0.893, -1, -0.529, 1],
        [-0.802, 1, 1, 1],
    ]
)


def logistic_regression():
    prior = jb.Uniform(LOGISTIC_LOW, LOGISTIC_HIGH)
    return jb.Problem(lambda b, runs: b[0] + runs @ b[1:], prior, jb.Bernoulli(logits=True))


def dose_response():
    prior = jb.Uniform([-1, 6], [1, 8])
    return jb.Problem(lambda x, doses: x[1] * (doses - x[0]), prior, jb.Bernoulli(logits=True))


def peak():
    """A Lorentzian dip on a background. Its place, its height and the background are unknown."""

    def lorentzian(x, setting):
        return x[2] + x[1] / (((setting - x[0]) / 0.1) ** 2 + 1)

    prior = jb.Independent(jb.Uniform([2, -2000], [4, -400]), jb.Normal(50000, std=1000))
    return jb.Problem(lorentzian, prior, _noise(500.0))


def _counts(time, truth):
    problem = jb.Problem(lambda rate, t: t * rate, jb.Distribution(stats.gamma(2)), jb.Poisson())
    return Known(problem, truth, time)


def _heavy_tails(noise, truth):
    return Known(jb.Problem(lambda x, _: 3 * x, jb.Normal(0, std=1), noise), truth, slack=5e-6)


LAPLACE = jb.Likelihood(
    lambda y, means: jax.scipy.stats.laplace.logpdf(y, means).sum(),
    lambda key, means: means + jax.random.laplace(key, means.shape),
)
# The last output is the std of all the others.
MEANS_AND_STD = jb.Likelihood(
    lambda y, outputs: jax.scipy.stats.norm.logpdf(y, outputs[:-1], outputs[-1]).sum(),
    lambda key, outputs: outputs[:-1] + outputs[-1] * jax.random.normal(key, (len(outputs) - 1,)),
)


def _unknown_noise():
    """Five subjects in each of two groups. The means are x[:2] / √τ, and the noise 1 / √τ."""

    def forward(x, _):
        return jnp.append(jnp.repeat(x[:2], 5), 1.0) / jnp.sqrt(x[2])

    prior = jb.Independent(jb.Normal(0, std=[10, 1 / 0.55]), stats.gamma(3, scale=1 / 3))
    return jb.Problem(forward, prior, MEANS_AND_STD)


def _means_first():
    """The same prior, by way of the means' own Student margins and of τ given them."""
    first, second = jb.Distribution(stats.t(6)), jb.Distribution(stats.t(7))
    gamma = jb.Distribution(stats.gamma(4))

    def from_cube(u):
        a = first.from_cube(u[:1])
        b = second.from_cube(u[1:2]) * jnp.sqrt((6 + a**2) / 7)
        return jnp.concatenate([10 * a, b / 0.55, gamma.from_cube(u[2:]) / (3 + (a**2 + b**2) / 2)])

    def forward(x, _):
        return jnp.append(jnp.repeat(x[:2], 5), x[2] ** -0.5)

    return jb.Problem(forward, jb.Transformed(from_cube, 3), MEANS_AND_STD)


def docking():
    def hit_rates(x, scores):
        top, bottom, middle, slope = x
        return bottom + (top - bottom) * jax.nn.sigmoid(slope * (scores - middle))

    prior = jb.Independent(
        stats.beta(25, 75), stats.beta(4, 96), jb.Normal([-50, -0.15], std=[15, 0.1])
    )
    return _between(
        jb.Problem(hit_rates, prior, jb.Bernoulli()),
        np.linspace(-70, -10, 100),
        1.070,
        1.071,
        0.004,
    )


def _regression():
    prior = jb.Independent(stats.laplace(np.zeros(20)), stats.expon())
    problem = jb.Problem(lambda x, rows: jnp.append(rows @ x[:20], x[20]), prior, MEANS_AND_STD)
    return Known(problem, 23.02, np.eye(20), slack=0.02)


def _censored():
    """y = max(x + e, 0.5) for a prior std of 3: an atom, and a Gaussian beyond it."""
    x = np.linspace(-24, 24, 48001)
    weights, a = stats.norm.pdf(x, scale=3) / 1000, 0.5 - x

    def entropy(a, log_std):
        tail = ndtr(-a) * (0.5 * np.log(2 * np.pi * np.e) + log_std) + a * stats.norm.pdf(a) / 2
        return tail - xlogy(ndtr(a), ndtr(a))

    truth = entropy(0.5 / 10**0.5, 0.5 * np.log(10)) - weights @ entropy(a, 0)
    noise = jb.Censored(_noise(1.0), low=0.5)
    return Known(jb.Problem(lambda x, _: x, jb.Normal(0, std=3), noise), truth)


def _sharp(noise, truth):
    """Three parameters, each read to a thousandth. The answers are the limits for low noise."""
    problem = jb.Problem(lambda x, _: 1000 * x, jb.Normal(np.zeros(3), std=1), noise)
    return Known(problem, 3 * truth, slack=0.005)


_SHARP_ENTROPY = stats.norm(0, 1000).entropy()
_OTHER_DATA: dict[str, Callable[[], Known]] = {
    "death process": lambda: Known(death_process(), 0.92318713, [1.0, 1.0]),
    "death process, best": lambda: Known(death_process(), 0.98327120, [0.543918, 2.134156]),
    "working memory, 7": lambda: Known(working_memory(), 0.2311383, 7.0),
    "working memory, 5": lambda: Known(working_memory(), 0.1765997, 5.0),
    "working memory, ten trials": lambda: Known(working_memory(), 0.9196289, [7.0] * 10),
    "logistic regression": lambda: Known(logistic_regression(), 1.995166, SIX_RUNS, slack=5e-6),
    "five doses": lambda: Known(dose_response(), 0.8321341, np.linspace(-1, 1, 5)),
    "two doses": lambda: Known(dose_response(), 0.6577694, [-0.2747, 0.2747]),
    "counts, t = 1": lambda: _counts(1.0, 0.32403983),
    "counts, t = 10": lambda: _counts(10.0, 1.15263951),
    "Student noise": lambda: _heavy_tails(jb.StudentNoise(3, scale=1.0), 0.872547),
    "Laplace noise": lambda: _heavy_tails(LAPLACE, 0.92455),
    "detection limit": _censored,
    "Student noise, sharp": lambda: _sharp(
        jb.StudentNoise(3, scale=1.0), _SHARP_ENTROPY - stats.t(3).entropy()
    ),
    "Laplace noise, sharp": lambda: _sharp(LAPLACE, _SHARP_ENTROPY - stats.laplace.entropy()),
    "detection limit, sharp": lambda: _sharp(jb.Censored(_noise(1.0), low=0.0), np.log(2000) / 2),
    "docking": docking,
    "unknown noise level": lambda: Known(_unknown_noise(), 5.0649939),
    "unknown noise level, the means": lambda: Known(_means_first(), 4.6365347, None, [0, 1]),
    "regression": _regression,
}

_BUILDERS: dict[str, Callable[[], Known]] = {
    "darcy, paper's noise": lambda: Known(jb.models.darcy(), 8.04337e-5),
    "darcy, std 1e-3": lambda: Known(jb.models.darcy(noise_std=1e-3), 1.3620),
    "darcy, std 3e-4": lambda: Known(jb.models.darcy(noise_std=3e-4), 2.6460),
    "deconvolution": lambda: Known(jb.models.deconvolution(), 1.567754684195),
    "deconvolution, std 0.2": lambda: Known(jb.models.deconvolution(noise_std=0.2), 8.894719),
    "deconvolution, std 0.02": lambda: Known(jb.models.deconvolution(noise_std=0.02), 23.233864),
    "deconvolution, std 0.002": lambda: Known(jb.models.deconvolution(noise_std=0.002), 44.168619),
    "correlated linear": _correlated,
    "Huan-Marzouk, d = 0": lambda: Known(huan_marzouk(), 3.008295, 0.0),
    "Huan-Marzouk, d = 0.2": lambda: Known(huan_marzouk(), 3.241977, 0.2),
    "Huan-Marzouk, d = 0.5": lambda: Known(huan_marzouk(), 3.171135, 0.5),
    "Huan-Marzouk, d = 1": lambda: Known(huan_marzouk(), 3.377332, 1.0),
    "identity": lambda: Known(_standard(lambda x: x, 0.1), 2.307560),
    "cubic in 4 coordinates": lambda: Known(_standard(lambda x: x + 0.2 * x**3, 0.02, 4), 17.1584),
    "square, two modes": lambda: Known(_standard(jnp.square, 0.2), 1.43908),
    "relative noise": lambda: Known(
        jb.Problem(lambda x, _: x, jb.Uniform(1, 10), jb.GaussianNoise(std=0.1, relative=0.05)),
        2.14114,
    ),
    "A/B test": _ab_test,
    "eight modes": lambda: Known(
        _standard(jnp.square, 0.02, 3), 3 * normal_scalar_eig(np.square, 0.02, 5.5, 40001)
    ),
    "kink": lambda: Known(
        _standard(lambda x: jnp.maximum(x, 0), 0.1, 2),
        2 * normal_scalar_eig(lambda x: np.maximum(x, 0), 0.1),
    ),
    "skewed prior": lambda: _lognormal(0.2),
    "skewed prior, sharp": lambda: _lognormal(0.02, 3),
    "100 outputs": _hundred_outputs,
    "bounded prior, sharp": _bounded_sharp,
    "faint sine": lambda: Known(
        _standard(lambda x: jnp.sin(3 * x), 150.0),
        0.5 * np.log1p((1 - np.exp(-18)) / 2 / 150**2),
    ),
    "rare event": _rare_event,
    "nuisance": _nuisance,
    "zero": lambda: Known(_standard(lambda x: 1 + 0 * x, 0.1, 2), 0.0),
    "threshold at 0.02": lambda: threshold(0.02),
    "threshold at a half": lambda: threshold(0.497),
    "threshold of three noise units": lambda: threshold(0.018, 3.0),
    "threshold beside a slope": _threshold_and_slope,
    "discrete prior": lambda: _discrete(True),
    "discrete and continuous prior": lambda: _discrete(False),
    "SIR, std 10": lambda: _epidemic(10.0, 4.953, 4.981),
    "SIR, std 1": lambda: _epidemic(1.0, 9.446, 9.483),
    "location finding, 10 points": lambda: _location_finding(10, 5.404, 5.426, 0.004),
    "location finding, 30 points": lambda: _location_finding(30, 8.747, 8.794, 0.01),
    "aquifer, 6 cm": lambda: _aquifer(0.06, 4.36),
    "aquifer, 1 cm": lambda: _aquifer(0.01, 14.35),
    "aquifer, 1 mm": lambda: _aquifer(0.001, 35.69),
    **_OTHER_DATA,
}

OTHER_DATA = list(_OTHER_DATA)
NAMES = list(_BUILDERS)
# These have published or tabulated values, which `eig` must reach with its defaults.
REFERENCES = NAMES[: NAMES.index("eight modes")]
# These take ten seconds or more, with their compilation.
COSTLY = [
    "SIR, std 10",
    "SIR, std 1",
    "location finding, 30 points",
    "aquifer, 6 cm",
    "aquifer, 1 cm",
    "unknown noise level",
    "unknown noise level, the means",
    "regression",
]


@functools.cache
def known(name):
    return _BUILDERS[name]()
