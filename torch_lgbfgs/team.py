"""Optimizers that were pickled in format 1 name this module. Nothing else uses it."""


def Team(group: None, device: object) -> None:
    """Such a pickle never holds a process group."""
