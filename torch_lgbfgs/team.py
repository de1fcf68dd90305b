"""Optimizers that were pickled in format 1 name this module. Nothing else uses it."""


def Team(group: None, device: object) -> None:
    """The class that older pickles name. Those never hold a process group."""
