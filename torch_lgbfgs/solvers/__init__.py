"""The solvers, each beside its pseudocode."""
