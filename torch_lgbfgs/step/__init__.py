"""One call of `step`: its first evaluation, its loop, its end and its reports."""
