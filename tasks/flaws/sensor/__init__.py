"""What is fixed to the sensor: stripes and hot pixels."""
