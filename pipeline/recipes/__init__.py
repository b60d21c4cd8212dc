"""What each verb does to a tile. `methods.py` lists the methods."""
