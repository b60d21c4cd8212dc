"""Group filters. Each takes noisy frames (t, y, x), a pilot, groups and a grain, and returns an estimate."""
