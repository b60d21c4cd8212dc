"""What every kernel stands on: vectors, transforms, small matrices, and compiling."""
