"""How frames flow from an input through the steps to the outputs. Each link pulls on the one before."""
