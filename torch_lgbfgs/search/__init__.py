"""Moving along a direction."""
