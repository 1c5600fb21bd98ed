"""The optimizers and equation solvers. They see a program, never a model."""
