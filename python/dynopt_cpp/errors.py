"""The errors and the warning that the library raises."""


class ModelError(ValueError):
    """A model or an argument is faulty."""


class DataError(ValueError):
    """A data file or table cannot be read without guessing."""


class ConvergenceWarning(UserWarning):
    """A solve ended without success and returned its best point."""
