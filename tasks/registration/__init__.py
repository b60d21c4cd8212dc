"""How frames relate to one another: the motion between them, and the cuts."""
