"""A run from file to file, which can be resumed."""
