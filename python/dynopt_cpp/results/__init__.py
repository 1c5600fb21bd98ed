"""The solution, and the ways to show and store it."""
