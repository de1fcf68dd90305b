"""Losses that are sums over rows, as people write them. Each takes a positive mean, data and a noise level's log."""

import torch
import torch.nn.functional as F
from torch import distributions as D


def with_noise(mean):
    return mean + 0.5 * torch.randn_like(mean)


def with_outliers(mean):
    return with_noise(mean) + 15 * (torch.rand_like(mean) < 0.08)


def with_spread(mean):
    return mean * D.Gamma(20.0, 20.0).sample(mean.shape)


def overdispersed(mean):
    return torch.poisson(mean * D.Gamma(4.0, 4.0).sample(mean.shape))


def labels(mean):
    return torch.bernoulli(mean / (mean + 8))


def shares(mean):
    return torch.stack([labels(mean) for _ in range(30)]).mean(0)


def written_huber(r):
    return torch.where(r.abs() < 1, r**2 / 2, r.abs() - 0.5)


def likelihood(kind):
    return lambda mean, y, s: -kind(mean, s.exp(), {"validate_args": False}).log_prob(y).sum()


# The data's distribution, and the loss.
FIXED = {
    "huber_loss": (with_outliers, lambda m, y, s: F.huber_loss(m, y)),
    "smooth_l1_loss": (with_outliers, lambda m, y, s: F.smooth_l1_loss(m, y, beta=0.5, reduction="sum")),
    "huber of two variables": (with_outliers, lambda m, y, s: F.huber_loss(2 * m, m + y)),
    "huber written out": (with_outliers, lambda m, y, s: written_huber(m - y).mean()),
    "log-cosh": (with_outliers, lambda m, y, s: (m - y).cosh().log().mean()),
    "log-cosh by softplus": (with_outliers, lambda m, y, s: ((r := m - y) + F.softplus(-2 * r)).sum()),
    "log1p of a square": (with_outliers, lambda m, y, s: (m - y).square().log1p().sum()),
    "soft absolute": (with_outliers, lambda m, y, s: (1 + (m - y) ** 2).sqrt().mean()),
    "Geman-McClure": (with_outliers, lambda m, y, s: ((e := (m - y) ** 2) / (25 + e)).sum()),
    "root of huber": (with_outliers, lambda m, y, s: F.huber_loss(m, y).sqrt()),
    "log of squares": (with_noise, lambda m, y, s: 10 * (1 / F.mse_loss(m, y)).log10().neg()),
    "fourth power": (with_noise, lambda m, y, s: (m - y).pow(4).mean()),
    "poisson_nll_loss": (torch.poisson, lambda m, y, s: F.poisson_nll_loss(m, y, log_input=False)),
    "poisson_nll_loss of a log": (torch.poisson, lambda m, y, s: F.poisson_nll_loss(m.log(), y, full=True)),
    "poisson written out": (torch.poisson, lambda m, y, s: m.sum() - (y * m.log()).sum()),
    "Poisson": (torch.poisson, likelihood(lambda m, s, o: D.Poisson(m, **o))),
    "Exponential": (with_spread, likelihood(lambda m, s, o: D.Exponential(1 / m, **o))),
    "Binomial": (
        lambda m: (30 * shares(m)).round(),
        likelihood(lambda m, s, o: D.Binomial(30, logits=m.log() - 2, **o)),
    ),
    "binary_cross_entropy": (shares, lambda m, y, s: F.binary_cross_entropy((m / (m + 8)).nan_to_num().clamp(0, 1), y)),
    "with logits": (shares, lambda m, y, s: F.binary_cross_entropy_with_logits(m.log() - 2, y)),
    "cross-entropy written out": (
        shares,
        lambda m, y, s: -(y * (p := m / (m + 8)).log() + (1 - y) * (1 - p).log()).sum(),
    ),
}
WITH_NOISE_LEVEL = {
    "gaussian_nll_loss": (with_noise, lambda m, y, s: F.gaussian_nll_loss(m, y, (2 * s).exp().expand_as(m))),
    "variance by the mean": (with_spread, lambda m, y, s: F.gaussian_nll_loss(m, y, (s.exp() * m) ** 2)),
    "scaled residuals": (with_noise, lambda m, y, s: (((m - y) / s.exp()) ** 2 / 2 + s).sum()),
    "scaled sum": (with_noise, lambda m, y, s: ((m - y).square().mean(-1, True) * (-2 * s).exp() / 2 + s).sum()),
    "Normal": (with_noise, likelihood(lambda m, s, o: D.Normal(m, s, **o))),
    "Normal with a prior": (
        with_noise,
        lambda m, y, s: (
            likelihood(lambda m, s, o: D.Normal(m, s, **o))(m, y, s) - D.Gamma(2.0, 2.0).log_prob(s.exp()).sum()
        ),
    ),
    "StudentT": (with_outliers, likelihood(lambda m, s, o: D.StudentT(3, m, s, **o))),
    "Cauchy": (with_outliers, likelihood(lambda m, s, o: D.Cauchy(m, s, **o))),
    "LogNormal": (with_spread, likelihood(lambda m, s, o: D.LogNormal(m.log(), s, **o))),
    "Gamma": (with_spread, likelihood(lambda m, s, o: D.Gamma(s, s / m, **o))),
    "NegativeBinomial": (overdispersed, likelihood(lambda m, s, o: D.NegativeBinomial(s, logits=(m / s).log(), **o))),
}
LOSSES = FIXED | WITH_NOISE_LEVEL
