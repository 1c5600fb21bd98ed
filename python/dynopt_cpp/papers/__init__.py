"""The numerical results of the five papers behind the library, recomputed."""
