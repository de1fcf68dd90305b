"""Reading a linear head from the operations of a closure, as they pass."""
