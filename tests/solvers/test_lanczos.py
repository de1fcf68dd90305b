"""The estimate of the paper's L."""

import pytest
import torch
from cases import randn

from torch_lgbfgs.solvers.paper.lanczos import bound_spectrum


@pytest.mark.parametrize("size", [1, 5, 200])
@pytest.mark.parametrize("scale", [1e-12, 1])
def test_lanczos_bounds_the_spectrum_closely(size, scale):
    a = randn(size, size)
    h = scale * a @ a.T
    top = torch.linalg.eigvalsh(h)[-1].item()
    assert top * (1 - 1e-9) <= bound_spectrum(lambda v: h @ v, randn(size, seed=1)) <= 1.5 * top
