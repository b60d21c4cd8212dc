"""What all tiles must agree on: cuts, motion, noise, light, and the registration of a burst."""
