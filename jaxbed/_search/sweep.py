"""Many designs and searches on one problem, sharing their solves."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax.sharding import Mesh

from .._base.arrays import fresh_key
from .._estimate.defaults import MAX_EVALUATIONS
from .._estimate.driver import score
from .._estimate.emulated.choice import has_no_other_way
from .._estimate.first_runs import Case
from .._problem.likelihoods import AbstractLikelihood
from .._problem.problem import Problem
from .._results.types import Estimate
from .criteria import Criteria
from .search import prepare
from .stages import best_design


@dataclasses.dataclass
class Sweep:
    """The jobs of one seed. No result depends on which other jobs ran in the same process."""

    problem: Problem
    seed: int
    search_options: dict[str, Any]
    estimate_options: dict[str, Any]
    devices: Mesh | None
    _criteria: Criteria | None = None

    def search(self, space: Any, noise: AbstractLikelihood) -> Any:
        problem = Problem(self.problem.forward, self.problem.prior, noise)
        search = prepare(
            problem,
            space,
            np.random.default_rng([self.seed, 0]),
            devices=self.devices,
            solved=self._criteria,
            # An emulator would depend on the noise of the job that came first.
            may_emulate=has_no_other_way(problem),
            **self.search_options,
            **self.estimate_options,
        )
        self._criteria = None if search.emulated else search.criteria
        return best_design(search)

    def estimates(self, cases: list[Case]) -> Iterator[Estimate | ValueError]:
        """On common nodes. If that fails, the halves are tried apart, down to the one at fault."""
        options = dict(self.estimate_options)
        options["max_evaluations"] = options.get("max_evaluations", MAX_EVALUATIONS) * len(cases)
        try:
            yield from score(
                self.problem,
                [case.design for case in cases],
                key=fresh_key(np.random.default_rng([self.seed, 1])),
                noises=[case.likelihood for case in cases],
                devices=self.devices,
                **options,
            ).estimates
        except ValueError as error:
            if len(cases) == 1:
                yield error
            else:
                yield from self.estimates(cases[: len(cases) // 2])
                yield from self.estimates(cases[len(cases) // 2 :])
