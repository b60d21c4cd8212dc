"""Writing a video: encoding its frames, carrying its other streams, and reading it back."""
