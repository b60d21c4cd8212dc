"""What the bytes of a video tell without a decoder: their framing, packets, and where they are damaged."""
