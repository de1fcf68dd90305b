"""The Gauss-Newton route, for sums of squares."""
