"""The work of each command. `main.py` declares their options."""
