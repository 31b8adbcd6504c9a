"""From what was typed to the library's models and arguments, and the columns that they read."""
