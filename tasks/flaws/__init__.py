"""Finding the flaws of film and of sensors: dust, scratches, stripes and hot pixels."""
