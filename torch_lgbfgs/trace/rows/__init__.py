"""Reading a sum over rows from a kept graph: its terms, their Jacobian, and the fits that they belong to."""
