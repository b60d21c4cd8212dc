"""What a user says of a tomographic scan."""
