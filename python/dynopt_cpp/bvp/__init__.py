"""Two-point boundary value problems in SciPy's form."""
