"""A traced call computes the user's own loss, for every loss of torch.nn.functional and each of its arguments."""

import inspect
import warnings

import pytest
import torch
import torch.nn.functional as F
from cases import fit, randn

N, C = 12, 4
REAL, OTHER, LABELS = randn(N, C, seed=1), randn(N, C, seed=2), torch.arange(N) % C
SHARES, SIGNS = REAL.sigmoid(), REAL[:, 0].sign()
BY_ENTRY, BY_CLASS = OTHER.exp(), OTHER[0].exp()
# For each loss: its leading arguments from the scores, and a value other than the default for each other argument.
LOSSES = {
    "binary_cross_entropy": (lambda s: (s.sigmoid(), SHARES), {"weight": BY_ENTRY}),
    "binary_cross_entropy_with_logits": (lambda s: (s, SHARES), {"weight": BY_ENTRY, "pos_weight": BY_CLASS}),
    "cosine_embedding_loss": (lambda s: (s, REAL, SIGNS), {"margin": -0.5}),
    "cross_entropy": (lambda s: (s, LABELS), {"weight": BY_CLASS, "ignore_index": 1, "label_smoothing": 0.1}),
    "ctc_loss": (
        lambda s: (s.log_softmax(1), torch.tensor([0, 2]), torch.tensor(N), torch.tensor(2)),
        {"blank": 1, "zero_infinity": True},
    ),
    "gaussian_nll_loss": (lambda s: (s, REAL, BY_ENTRY), {"full": True, "eps": 0.5}),
    "hinge_embedding_loss": (lambda s: (s, REAL.sign()), {"margin": 2.0}),
    "huber_loss": (lambda s: (s, REAL), {"delta": 0.3, "weight": BY_ENTRY}),
    "kl_div": (lambda s: (s.log_softmax(1), REAL.log_softmax(1)), {"log_target": True}),
    "l1_loss": (lambda s: (s, REAL), {"weight": BY_ENTRY}),
    "margin_ranking_loss": (lambda s: (s, REAL, OTHER.sign()), {"margin": 0.5}),
    "mse_loss": (lambda s: (s, REAL), {"weight": BY_ENTRY}),
    "multi_margin_loss": (lambda s: (s, LABELS), {"p": 2, "margin": 2.0, "weight": BY_CLASS}),
    "multilabel_margin_loss": (lambda s: (s, F.pad(LABELS[:, None], (0, C - 1), value=-1)), {}),
    "multilabel_soft_margin_loss": (lambda s: (s, SHARES.round()), {"weight": BY_CLASS}),
    "nll_loss": (lambda s: (s.log_softmax(1), LABELS), {"weight": BY_CLASS, "ignore_index": 1}),
    "poisson_nll_loss": (lambda s: (s.exp(), 3 * SHARES), {"log_input": False, "full": True, "eps": 0.1}),
    "smooth_l1_loss": (lambda s: (s, REAL), {"beta": 0.3}),
    "soft_margin_loss": (lambda s: (s, REAL.sign()), {}),
    "triplet_margin_loss": (lambda s: (s, REAL, OTHER), {"margin": 2.0, "p": 3, "eps": 0.1, "swap": True}),
    "triplet_margin_with_distance_loss": (
        lambda s: (s, REAL, OTHER),
        {"distance_function": lambda a, b: (a - b).square().sum(1), "margin": 2.0, "swap": True},
    ),
}


def test_every_loss_is_listed():
    assert {name for name in dir(F) if name.endswith("_loss") and not name.startswith("_")} <= set(LOSSES)


@pytest.mark.parametrize("reduction", ["mean", "sum"])
@pytest.mark.parametrize("is_head", [True, False])
@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.thinned(2)
def test_every_call_of_a_step_returns_the_loss_that_a_plain_call_does(name, is_head, reduction):
    (leading, options), function = LOSSES[name], getattr(F, name)
    options = {key: value for key, value in options.items() if key in inspect.signature(function).parameters}
    x, w, seen = randn(N, 3), (0.1 * randn(3, C, seed=3)).requires_grad_(), []
    of_weights = lambda w: function(*leading(x @ (w if is_head else w.sinh())), reduction=reduction, **options)

    def loss():
        seen.append((w.detach().clone(), of_weights(w)))
        return seen[-1][1]

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "reduction: 'mean' divides")
        fit([w], loss, max_iter=8)
        assert len(seen) > 2
        for point, value in seen:
            torch.testing.assert_close(value, of_weights(point), rtol=1e-12, atol=1e-12, equal_nan=True)
