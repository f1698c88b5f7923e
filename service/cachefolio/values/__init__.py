"""Holding a cache's values. `keeper.py` decides about them, and `contents.py` moves their bytes."""
