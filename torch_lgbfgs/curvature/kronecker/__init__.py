"""The Kronecker route: an initial matrix fitted to the secant pairs, with no watching and no extra call."""
