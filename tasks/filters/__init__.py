"""Group filters. Each takes a plane and the grain of its noise, and returns a cleaner one."""
