"""Standard errors of fitted parameters."""
