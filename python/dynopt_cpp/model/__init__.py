"""What the user states: expressions, variables, the problem and its checks."""
