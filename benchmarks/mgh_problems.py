"""Problems of Moré, Garbow and Hillstrom, "Testing Unconstrained Optimization Software" (1981).

Each is a vector of residuals, whose sum of squares is minimised from the standard start.
`least` lists the known minima, local ones included.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Problem(NamedTuple):
    residuals: Callable[[Tensor], Tensor]
    start: Sequence[float]
    least: Sequence[float]


PROBLEMS: dict[str, Problem] = {}


def problem(start: Sequence[float], *least: float) -> Callable[[Callable[[Tensor], Tensor]], None]:
    def register(residuals: Callable[[Tensor], Tensor]) -> None:
        PROBLEMS[residuals.__name__] = Problem(residuals, start, least or (0.0,))

    return register


def upto(count: int) -> Tensor:
    return torch.arange(1, count + 1, dtype=torch.float64)


def join(*parts: Tensor) -> Tensor:
    return torch.cat([part.reshape(-1) for part in parts])


def padded(x: Tensor) -> Tensor:
    return torch.nn.functional.pad(x, (1, 1))


@problem([-1.2, 1])
def rosenbrock(x: Tensor) -> Tensor:
    return join(10 * (x[1::2] - x[::2] ** 2), 1 - x[::2])


@problem([0.5, -2], 0, 48.9842536792)
def freudenstein_roth(x: Tensor) -> Tensor:
    a, b = x
    return join(a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b)


@problem([0, 1])
def powell_badly_scaled(x: Tensor) -> Tensor:
    return join(1e4 * x[0] * x[1] - 1, (-x).exp().sum() - 1.0001)


@problem([1, 1])
def brown_badly_scaled(x: Tensor) -> Tensor:
    return join(x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2)


@problem([1, 1])
def beale(x: Tensor) -> Tensor:
    return x.new_tensor([1.5, 2.25, 2.625]) - x[0] * (1 - join(x[1], x[1] ** 2, x[1] ** 3))


@problem([0.3, 0.4], 124.362182356)
def jennrich_sampson(x: Tensor) -> Tensor:
    return 2 + 2 * upto(10) - (upto(10)[:, None] * x).exp().sum(1)


@problem([-1, 0, 0])
def helical_valley(x: Tensor) -> Tensor:
    turn = (x[1] / x[0]).atan() / (2 * math.pi) + 0.5 * (x[0] < 0)
    return join(10 * (x[2] - 10 * turn), 10 * (x[:2].norm() - 1), x[2])


@problem([1, 1, 1], 8.21487730658e-3)
def bard(x: Tensor) -> Tensor:
    y = [0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.10, 4.39]
    u, v = upto(15), 16 - upto(15)
    return x.new_tensor(y) - x[0] - u / (v * x[1] + u.minimum(v) * x[2])


@problem([0.4, 1, 0], 1.12793276962e-8)
def gaussian(x: Tensor) -> Tensor:
    half = [0.0009, 0.0044, 0.0175, 0.0540, 0.1295, 0.2420, 0.3521]
    t = (8 - upto(15)) / 2
    return x[0] * (-x[1] * (t - x[2]) ** 2 / 2).exp() - x.new_tensor([*half, 0.3989, *half[::-1]])


@problem([0.02, 4000, 250], 87.9458551706)
def meyer(x: Tensor) -> Tensor:
    y = [
        34780,
        28610,
        23650,
        19630,
        16370,
        13720,
        11540,
        9744,
        8261,
        7030,
        6005,
        5147,
        4427,
        3820,
        3307,
        2872,
    ]
    return x[0] * (x[1] / (45 + 5 * upto(16) + x[2])).exp() - x.new_tensor(y)


@problem([5, 2.5, 0.15])
def gulf(x: Tensor) -> Tensor:
    t = upto(99) / 100
    return (-((25 + (-50 * t.log()) ** (2 / 3) - x[1]).abs() ** x[2]) / x[0]).exp() - t


@problem([0, 10, 20])
def box_3d(x: Tensor) -> Tensor:
    t = upto(10) / 10
    return (-t * x[0]).exp() - (-t * x[1]).exp() - x[2] * ((-t).exp() - (-10 * t).exp())


@problem([3, -1, 0, 1])
def powell_singular(x: Tensor) -> Tensor:
    a, b, c, d = x.view(-1, 4).T
    return join(a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2)


@problem([-3, -1, -3, -1])
def wood(x: Tensor) -> Tensor:
    a, b, c, d = x
    return join(10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c, 10**0.5 * (b + d - 2), (b - d) / 10**0.5)


@problem([0.25, 0.39, 0.415, 0.39], 3.07505603849e-4)
def kowalik_osborne(x: Tensor) -> Tensor:
    y = [0.1957, 0.1947, 0.1735, 0.1600, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246]
    u = x.new_tensor([4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625])
    return x.new_tensor(y) - x[0] * (u * u + u * x[1]) / (u * u + u * x[2] + x[3])


@problem([25, 5, -5, -1], 85822.2016264)
def brown_dennis(x: Tensor) -> Tensor:
    t = upto(20) / 5
    return (x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2


@problem([1, 2, 1, 1, 1, 1], 0, 5.65564992550e-3)
def biggs_exp6(x: Tensor) -> Tensor:
    t = upto(13) / 10
    y = (-t).exp() - 5 * (-10 * t).exp() + 3 * (-4 * t).exp()
    return x[2] * (-t * x[0]).exp() - x[3] * (-t * x[1]).exp() + x[5] * (-t * x[4]).exp() - y


@problem([0] * 9, 1.39976013810e-6)
def watson(x: Tensor) -> Tensor:
    powers = (upto(29)[:, None] / 29) ** (upto(9) - 1)
    return join(powers[:, :-1] @ (upto(8) * x[1:]) - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1)


PROBLEMS["extended_rosenbrock"] = PROBLEMS["rosenbrock"]._replace(start=[-1.2, 1] * 50)
PROBLEMS["extended_powell"] = PROBLEMS["powell_singular"]._replace(start=[3, -1, 0, 1] * 25)


@problem(range(1, 11), 7.08765146709e-5)
def penalty_1(x: Tensor) -> Tensor:
    return join(1e-5**0.5 * (x - 1), x.dot(x) - 0.25)


@problem([0.5] * 10, 2.93660537457e-4)
def penalty_2(x: Tensor) -> Tensor:
    e, y = (x / 10).exp(), (upto(10) / 10).exp()
    small = join(e[1:] + e[:-1] - y[1:] - y[:-1], e[1:] - math.exp(-0.1))
    return join(x[0] - 0.2, 1e-5**0.5 * small, upto(10).flip(0).dot(x * x) - 1)


@problem([1 - j / 10 for j in range(1, 11)])
def variably_dimensioned(x: Tensor) -> Tensor:
    total = upto(10).dot(x - 1)
    return join(x - 1, total, total**2)


@problem([0.1] * 10, 0, 2.79505612188e-5)
def trigonometric(x: Tensor) -> Tensor:
    return 10 - x.cos().sum() + upto(10) * (1 - x.cos()) - x.sin()


@problem([0.5] * 10, 0, 1)
def brown_almost_linear(x: Tensor) -> Tensor:
    return join(x[:-1] + x.sum() - 11, x.prod() - 1)


@problem([j / 21 * (j / 21 - 1) for j in range(1, 21)])
def boundary_value(x: Tensor) -> Tensor:
    return -padded(x).diff(n=2) + (x + upto(20) / 21 + 1) ** 3 / (2 * 21**2)


@problem([-1] * 20)
def broyden_tridiagonal(x: Tensor) -> Tensor:
    return (3 - 2 * x) * x - padded(x)[:-2] - 2 * padded(x)[2:] + 1


@problem([1] * 10, 10)
def linear_full_rank(x: Tensor) -> Tensor:
    return join(x, x.new_zeros(10)) - x.sum() / 10 - 1
