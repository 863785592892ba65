"""The whole search, through `search` alone, on targets from the scoreboard and others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bench.hard_targets import Shells
from bench.scoreboard import missed_mass, score, searched
from bench.search_targets import lattice, scattered, targets, unread
from jaxrs import ERS, Status
from jaxrs.api import arguments
from jaxrs.core.bits import seed_from
from jaxrs.search.candidates import term_peaks
from tests.compiling import slow_but

# The dimensions in which no target of a kind may lose a mode. Others compile more than they show.
SURE = {
    "terms": (1, 2, 6, 12),
    "no terms, 1-D to 4-D": (1, 2, 4),
    "no terms, Student": (2, 6, 12),
    "no terms, symmetric": (6, 12),
    "no terms, far": (2, 6, 12),
    "no gradient": (4, 6),
    "lattices": (1, 2, 6),
    "periods": (1,),
    "poles": (1, 2),
}
CASES = [(kind, dim) for kind, dims in SURE.items() for dim in dims]
QUICK = [("lattices", 2)]


def scores(kind, dim, effort="normal"):
    chosen = [(i, known) for i, known in enumerate(targets(kind)) if known.peaks.shape[1] == dim]
    return [score(known, index, effort) for index, known in chosen]


@pytest.mark.parametrize("case", slow_but(QUICK, CASES), ids=str)
def test_every_mode_is_found_with_no_alarm(case):
    found = scores(*case)
    assert found and [one for one in found if one.missed or one.alarm] == []


@pytest.mark.slow
@pytest.mark.parametrize("case", [("terms", 2), ("terms", 6), ("no terms, far", 6)], ids=str)
def test_the_quick_effort_measures_narrow_and_far_modes_at_their_own_scale(case):
    assert [one for one in scores(*case, "quick") if one.missed or one.alarm] == []


@pytest.mark.slow
def test_little_mass_is_missed_among_modes_of_unlike_widths_in_six_dimensions():
    missed, alarms, _ = zip(*scores("no terms, 6-D to 20-D", 6), strict=True)
    assert np.mean(missed) < 0.01 and not any(alarms)


@pytest.mark.parametrize("dim", slow_but([2], [2, 6]))
@pytest.mark.parametrize(("kind", "most"), [("smooth", 25_000), ("ridges", 50_000)])
def test_one_hill_is_measured_and_is_not_taken_for_many(kind, most, dim):
    missed, alarms, num_evals = zip(*scores(kind, dim), strict=True)
    assert not any(missed) and not any(alarms) and np.mean(num_evals) < most


@pytest.mark.slow
def test_the_peaks_on_a_shell_are_not_taken_for_modes_without_end():
    shells = Shells(6)
    for seed in range(3):
        found = searched(shells.logdensity, seed, **shells.problem)
        assert not found.unfinished and found.num_evals < 500_000


def test_the_score_notices_a_lost_mode_and_a_misshapen_one():
    known = scattered(np.random.default_rng(0), 2, 6)
    found = searched(known.logdensity, dim=2, args=known.args)
    assert missed_mass(known, found) == 0
    lost = found.modes.replace(log_mass=found.modes.log_mass.at[0].set(-np.inf))
    wide = found.modes.replace(factors=found.modes.factors.at[0].multiply(30))
    for modes in (lost, wide):
        assert missed_mass(known, found.replace(modes=modes)) == pytest.approx(known.shares.max())


def spike_on_hill(x, centre, width):
    spike = -(((x - centre) / width) ** 2).sum() / 2 - x.size * jnp.log(width)
    return jnp.logaddexp(-(x**2).sum() / 2, spike)


@pytest.mark.slow
def test_a_spike_is_measured_and_not_the_hill_that_it_stands_on():
    found = searched(unread(spike_on_hill), dim=6, args=(0.0, 0.01))
    spike = found.modes[np.argmax(found.modes.log_f)]
    np.testing.assert_allclose(spike.factors, 0.01 * np.eye(6), atol=1e-3)


def test_a_start_or_a_term_leads_to_a_needle_that_nothing_slopes_to():
    problem = {"dim": 2, "args": (1.3, 1e-3)}
    for found in (
        searched(spike_on_hill, **problem),
        searched(unread(spike_on_hill), starts=[[1.301, 1.299]], **problem),
    ):
        needle = found.modes[np.argmax(found.modes.log_f)]
        np.testing.assert_allclose(needle.peaks, 1.3, atol=1e-3)
        np.testing.assert_allclose(found.modes.log_mass[:2], np.log(2 * np.pi), atol=0.3)


def test_the_terms_alone_give_a_start_on_each_peak():
    """So what the tests of sums find owes nothing to luck in the scan."""
    target = arguments.as_target(spike_on_hill, None, None, 2, (1.3, 1e-3), None, ERS())
    target = target.replace(max_evals=np.int32(10**6))
    starts = np.asarray(term_peaks(seed_from(jax.random.key(0)), target, 4)[0])[:, :2]
    np.testing.assert_allclose(np.sort(starts), [[0, 1.3]] * 2, atol=0.05)
    assert abs(starts.max(1) - 1.3).max() < 1e-3


@pytest.mark.slow
def test_a_search_keeps_to_half_the_budget_and_says_if_that_was_too_little():
    known = next(targets("periods"))
    problem = {"lower": known.lower, "upper": known.upper, "args": known.args, "dim": 1}
    found = searched(known.logdensity, max_evals=10_000, **problem)
    assert found.unfinished and found.num_evals < 5000


@pytest.mark.parametrize(("dim", "side"), [(2, 20), (1, 400)])
@pytest.mark.slow
def test_more_modes_than_the_table_holds_are_an_alarm(dim, side):
    known = lattice(np.random.default_rng(0), dim, side)
    found = searched(known.logdensity, dim=dim, args=known.args)
    assert found.unfinished and found.verdict.status == Status.OK
