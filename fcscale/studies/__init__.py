"""A study as a list of steps, each of which runs only if it is not current."""
