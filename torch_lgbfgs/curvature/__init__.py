"""Sources of the hybrid's initial matrix, and when to renew it."""
