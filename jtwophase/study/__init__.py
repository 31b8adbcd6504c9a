"""A study's workflow: its settings, record and tables, and the actions on them. Nothing prints."""
