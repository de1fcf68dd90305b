"""The initial matrix of L-BFGS: the ways to build one, and when to build it again."""
