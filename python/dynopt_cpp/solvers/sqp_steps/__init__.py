"""The steps that the reduced and the full-space SQP methods are built from."""
