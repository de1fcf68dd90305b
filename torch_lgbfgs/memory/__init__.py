"""What the optimizer remembers about curvature. Tensors in, tensors out, and no autograd."""
