"""Files and stores. Nothing here knows of algorithms or of the scheduler."""
