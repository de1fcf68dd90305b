"""Levenberg-Marquardt for many small fits in one closure."""
