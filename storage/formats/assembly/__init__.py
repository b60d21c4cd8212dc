"""What the writers share to put an output together from parts, which any process may write."""
