"""A slice of the calibration on generated problems."""

import pytest
from generated.factors import FACTORS, levels_of
from generated.trial import trial

# A black box of high gain takes a minute or more, and is left to the whole table.
SEEDS = [
    seed
    for seed in range(2000, 2028)
    if (levels_of(seed).model, levels_of(seed).gain) != (FACTORS.model[1], FACTORS.gain[1])
]


@pytest.mark.long
@pytest.mark.parametrize("half", [0, 1])
def test_generated_problems_are_covered_and_converge(half):
    verdicts = {seed: trial(seed) for seed in SEEDS[half::2]}
    assert [seed for seed, one in verdicts.items() if one.wrong] == []
    assert len([seed for seed, one in verdicts.items() if not one.covered]) <= 1
    assert len([seed for seed, one in verdicts.items() if not one.converged]) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3042, 10005])
def test_a_small_gain_about_a_target_converges_after_many_sharp_data(seed):
    levels = levels_of(seed)._replace(model="compiled")
    assert (levels.gain, levels.earlier) == (FACTORS.gain[1], 50)
    verdict = trial(seed, levels)
    assert (verdict.covered, verdict.converged) == (True, True)
    assert verdict.runs < 400_000


@pytest.mark.slow
@pytest.mark.parametrize("seed", [20074, 20135])
def test_a_trial_of_a_greater_effort_that_fails_loses_nothing(seed):
    """These do not converge. Their mixtures leave 6% and 60% to either side."""
    verdict = trial(seed, levels_of(seed)._replace(model="compiled"))
    assert (verdict.covered, verdict.method) == (True, "importance")
    assert verdict.upper - verdict.lower < 2 * 0.055 * verdict.truth


@pytest.mark.slow
@pytest.mark.parametrize("seed", [50011, 50044])
def test_shares_and_a_std_from_the_model(seed):
    verdict = trial(seed)
    assert (verdict.covered, verdict.converged) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [60155, 60619, 60933])
def test_many_parameters_under_a_precision(seed):
    verdict = trial(seed)
    assert (verdict.covered, verdict.converged) == (True, True)


def test_a_std_that_is_summed_exactly_allows_for_rounding():
    verdict = trial(20000)
    assert verdict.covered
    assert verdict.upper - verdict.lower < 1e-7 * verdict.truth


@pytest.mark.parametrize("seed", [30199, 30203])
def test_an_exact_sum_allows_for_a_prior_that_float32_has_rounded(seed):
    verdict = trial(seed)
    assert verdict.covered
    assert verdict.upper - verdict.lower < 2e-4 * verdict.truth


@pytest.mark.long
def test_outliers_of_an_emulators_own_terms_do_not_move_its_answer(monkeypatch):
    """Uncut, in the control variate or between folds, they give [0, 3].

    No other way follows, whose interval might be the narrower.
    """
    monkeypatch.setattr("jaxbed._estimate.driver.answer", lambda *_, **__: [])
    verdict = trial(30156)
    assert (verdict.covered, verdict.method) == (True, "emulator")
    assert verdict.upper - verdict.lower < 0.25 * verdict.truth
