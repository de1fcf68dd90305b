"""Independent, dense and slow ways to the right answers."""

import scipy.optimize
import torch


def bfgs(b, s, y):
    bs = b @ s
    return b + torch.outer(y, y) / (y @ s) - torch.outer(bs, bs) / (s @ bs)


def two_loop(gradient, pairs, initial_inverse):
    q, alphas = gradient.clone(), []
    for s, y in reversed(pairs):
        alphas.append(s @ q / (s @ y))
        q -= alphas[-1] * y
    r = initial_inverse @ q
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        r += s * (alpha - y @ r / (s @ y))
    return r


def random_spd(size, generator):
    a = torch.randn(size, size + 2, generator=generator, dtype=torch.float64)
    return a @ a.T + 0.1 * torch.eye(size)


def hessian(f, x):
    return torch.autograd.functional.hessian(f, x)


def gradient(f, x):
    return torch.autograd.functional.jacobian(f, x)


def scipy_minimum(f, start, bounds=None):
    """The minimiser and the minimum of a float64 function of one vector."""

    def value_and_gradient(x):
        x = torch.tensor(x, requires_grad=True)
        value = f(x)
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    options = {"gtol": 1e-12, "ftol": 0, "maxiter": 5000, "maxcor": 50}
    found = scipy.optimize.minimize(
        value_and_gradient, start.numpy(), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return torch.tensor(found.x), found.fun


def greedy_bfgs(f, x, lipschitz, iterations, candidates, correction=(0, 0, 0), lr=1):
    """Dense greedy BFGS. `candidates` maps the indices picked so far to the directions on offer, by index."""
    b, picked = lipschitz * torch.eye(len(x), dtype=x.dtype), []
    iterates, pairs = [], []
    for t in range(iterations):
        move = -lr * torch.linalg.solve(b, gradient(f, x))
        b = b * (1 + correction[0] * (move @ hessian(f, x) @ move).sqrt() + correction[1] * correction[2] ** t)
        x = x + move
        h = hessian(f, x)
        offered = candidates(picked)
        picked.append(max(offered, key=lambda i, o=offered, b=b, h=h: (o[i] @ b @ o[i]) / (o[i] @ h @ o[i])))
        s = offered[picked[-1]]
        b = bfgs(b, s, h @ s)
        iterates.append(x)
        pairs.append((s, h @ s))
    return iterates, pairs
