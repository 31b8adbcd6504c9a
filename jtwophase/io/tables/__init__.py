"""The reader of tables. Start at `reader.py`."""
