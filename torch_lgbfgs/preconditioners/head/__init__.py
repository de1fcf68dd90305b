"""The head route: blocks from the Gram matrices of a linear head's rows."""
