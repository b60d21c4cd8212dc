"""What the bytes of a video tell without a decoder: their framing, and where they are damaged."""
