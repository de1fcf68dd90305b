"""The Levenberg-Marquardt solver, for sums of squares."""
