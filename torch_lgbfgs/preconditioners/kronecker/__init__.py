"""The Kronecker route: an initial matrix fitted to the secant pairs, with no tracing and no extra call."""
