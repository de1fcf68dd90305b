"""What must hold for any model, loss, units, factor, constant, dtype, bounds and line search.

LGBFGS_DRAWS=100 draws a hundred times as many fits.
"""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
import traps
from cases import CONVERGED, DRAWS
from cases import fit as run
from drawn import fits
from hypothesis import HealthCheck, given, seed, settings

SMALL = 0.02  # of a negative log-likelihood: a fifth of a standard error


def drawn(strategy, examples):
    examples *= DRAWS
    quick = settings(max_examples=examples, deadline=None, database=None, suppress_health_check=list(HealthCheck))
    return lambda test: seed(0)(quick(given(fit=strategy)(test)))


def rounding_of(fit, z):
    """In plain units: how far the loss moves when the parameters move by their last digits, and its own last digits."""
    eps, y = torch.finfo(fit.dtype).eps, fit.data()
    shakes = 1 + 8 * eps * torch.randn(20, len(z), dtype=z.dtype, generator=torch.Generator().manual_seed(0))
    losses = torch.stack([fit.plain_loss((z * shake).to(fit.dtype), y) for shake in shakes]).double()
    return 4 * (losses.max() - losses.min()).item() + 8 * eps * (losses.abs().max().item() + abs(fit.offset))


@drawn(fits(searches=["strong_wolfe"]), 30)
def test_a_searched_step_ends_at_the_lowest_loss_that_it_saw(fit):
    for z, result, seen in fit.run():
        assert (result.loss - min(seen)) / 10.0**fit.factor <= rounding_of(fit, z)


@pytest.mark.slow
@drawn(fits(searches=["strong_wolfe"]), 40)
def test_the_answer_depends_on_no_unit_factor_or_constant(fit):
    z = fit.run()[-1].z
    truth = torch.ones_like(z).clamp(*fit.box())
    assert fit.plain_loss(z, fit.data()) - fit.least_near(truth, radius=0.9) < SMALL


@pytest.mark.slow
@drawn(fits(), 25)
def test_a_claim_of_convergence_leaves_little_to_gain_nearby(fit):
    z, result, _ = fit.run()[-1]
    if result.stop_reason in CONVERGED:
        assert fit.plain_loss(z, fit.data()) - fit.least_near(z, radius=0.005) < SMALL


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "count", "least_share"),
    [(traps.saddle, 24, 0.8), (traps.plateau, 30, 0.3), (traps.uncentred_head, 24, 0.9), (traps.unequal_parts, 4, 0.7)],
)
def test_no_claim_is_false_on_a_drawn_trap_and_most_that_can_be_solved_are(kind, count, least_share):
    """Three of five plateaus start so far from the data that no method can find them."""
    claims = 0
    for number in range(count * DRAWS):
        trap = kind(number)
        p = trap.start.clone().requires_grad_()
        if run([p], partial(trap.loss, p), max_iter=2000).result.converged:
            claims += 1
            assert trap.is_right(p.detach()), number
    assert claims >= least_share * count * DRAWS


def test_verifying_a_claim_does_not_move_along_a_symmetry_of_the_loss():
    """A common shift changes no difference of ratings, so all that its slope shows is rounding."""
    for number in range(30 * DRAWS):
        players = 3 + number % 6
        winners, losers = torch.randint(players, (2, 20 * players), generator=torch.Generator().manual_seed(number))
        ratings = torch.zeros(players, requires_grad=True)
        loss = partial(lambda r, won, lost: F.softplus(r[lost] - r[won]).sum(), ratings, winners, losers)
        assert run([ratings], loss, max_iter=200).result.converged, number
        assert ratings.mean().abs() < 1e-2, number
