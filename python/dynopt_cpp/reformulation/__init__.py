"""Equivalent models that a solver finds easier, and the way back to the stated one."""
