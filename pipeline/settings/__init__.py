"""What a user chooses, checked as it comes in. Only the modules that read files import NumPy."""
