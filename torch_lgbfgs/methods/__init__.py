"""One iteration of the hybrid and of the paper's method, each beside its pseudocode."""
