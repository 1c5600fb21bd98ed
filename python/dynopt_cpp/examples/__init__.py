"""Worked problems, most of them from the papers that the library implements."""
