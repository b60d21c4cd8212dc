"""Group filters. Each takes a plane in units of its noise, and returns a cleaner one."""
