"""Finding what is wrong with a problem, and saying it in the terms of its author."""
