"""What a clip is, whatever file holds it."""
