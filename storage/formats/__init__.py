"""Reading and writing each format. `table.py` lists them."""
