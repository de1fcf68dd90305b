"""Hessian diagonals and columns from an unchanged closure. Nothing else watches a closure."""
