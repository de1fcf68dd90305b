"""Generated closures for each route. The data are drawn on the CPU, so that every device gets the same."""

from collections.abc import Callable, Iterable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

Problem = tuple[list[Tensor], Callable[[], Tensor]]


def leaves(tensors: Iterable[Tensor], device: str) -> list[Tensor]:
    return [tensor.detach().to(device).requires_grad_() for tensor in tensors]


def head(device: str, rows: int, width: int, classes: int) -> Problem:
    steps = torch.randn(rows, width) / width**0.5
    y = (2 * steps @ torch.randn(width, max(classes, 2)) + torch.randn(rows, max(classes, 2))).argmax(1)
    x, y, (weight, bias) = (
        steps.cumsum(1).to(device),
        y.to(device),
        leaves(nn.Linear(width, classes).parameters(), device),
    )
    data = F.cross_entropy if classes > 1 else lambda z, y: F.binary_cross_entropy_with_logits(z[:, 0], y.to(z))
    return [weight, bias], lambda: data(F.linear(x, weight, bias), y) + 1e-3 * weight.square().sum()


def network(device: str, width: int, points: int, derivatives: int, squared: bool = False) -> Problem:
    layers = [nn.Linear(*sizes) for sizes in ((2, width), (width, width), (width, width), (width, 1))]
    params, x = leaves(nn.Sequential(*layers).parameters(), device), torch.rand(points, 2).to(device)
    target = (3 * x.sum(1)).sin()

    def loss() -> Tensor:
        u = x.requires_grad_(derivatives > 0)
        for layer in range(4):
            u = F.linear(u.tanh() if layer else u, *params[2 * layer : 2 * layer + 2])
        u = term = u[:, 0]
        for _ in range(derivatives):
            term = torch.autograd.grad(term.sum(), x, create_graph=True)[0][:, 0]
        residual = u + 0.1 * term - target
        return (residual.square() if squared else residual * residual.tanh()).mean()

    return params, loss


def smoothing(device: str, size: int) -> Problem:
    seen, (u,) = torch.randn(size).to(device), leaves([torch.zeros(size)], device)
    errors = lambda: torch.cat([u - seen, 10 * u.diff(n=2)])
    return [u], lambda: torch.cat([errors(), -errors()]).logsumexp(0)  # a smooth maximum, which is no sum over rows


def gaussian_process(device: str, rows: int) -> Problem:
    x, logs = torch.randn(rows, 10), torch.zeros(12)
    x, y, (logs,) = x.to(device), (x[:, :1].sin() + 0.3 * torch.randn(rows, 1)).to(device), leaves([logs], device)

    def loss() -> Tensor:
        u = x / (3 * logs[:10].exp())
        near = (u @ u.T - u.square().sum(1) / 2 - u.square().sum(1, keepdim=True) / 2).exp()
        root = torch.linalg.cholesky(logs[10].exp() * near + (logs[11].exp() + 0.01) * torch.eye(rows, device=device))
        return torch.linalg.solve_triangular(root, y, upper=False).square().mean() / 2 + root.diagonal().log().mean()

    return [logs], loss


def unrolled_ode(device: str, steps: int, squared: bool = False) -> Problem:
    def solve(k: Tensor) -> Tensor:
        path = [torch.ones(2, device=device)]
        for _ in range(steps):
            prey, hunters = path[-1]
            slope = torch.stack([k[0] * prey - k[1] * prey * hunters, k[2] * prey * hunters - k[3] * hunters])
            path.append(path[-1] + 2 / steps * slope)
        return torch.stack(path)

    truth, k = leaves(torch.tensor([[1.5, 1.0, 1.0, 2.0], [1.3, 0.9, 1.1, 1.8]]), device)
    seen = solve(truth).detach()
    return [k], lambda: F.mse_loss(solve(k), seen) if squared else (solve(k) - seen).cosh().mean()


def decays(device: str, fits: int, is_shared: bool = False) -> Problem:
    """Many fits under Huber's loss, with a mask. They may share a drift."""
    t, start = torch.linspace(0, 6, 30), torch.tensor([30.0, 1.0, 3.0]).repeat(fits, 1)
    curves = lambda p, t: p[:, :1] * (-t / p[:, 1:2]).exp() + p[:, 2:]
    y = curves(start * (0.3 * torch.randn(fits, 3)).exp(), t) + torch.randn(fits, len(t))
    t, y, mask = t.to(device), y.to(device), (torch.rand(y.shape) < 0.9).to(device)
    p, drift = start.to(device).requires_grad_(), torch.zeros((), device=device, requires_grad=is_shared)
    return [p, drift][: 1 + is_shared], lambda: F.huber_loss((curves(p, t) + drift * t) * mask, y * mask)
