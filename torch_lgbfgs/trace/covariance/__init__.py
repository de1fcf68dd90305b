"""Reading the matrices of `covariance` from the graph of a loss in float64."""
