"""Single and multiple shooting: programs whose functions come from integrating the model."""
