"""What comes and goes with the film: dust and scratches."""
