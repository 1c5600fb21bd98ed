"""Integration of a model, and the integrators in SciPy's form."""
