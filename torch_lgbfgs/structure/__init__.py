"""Tracing a call of the closure. What is seen comes back as plain records, the same on all ranks."""
