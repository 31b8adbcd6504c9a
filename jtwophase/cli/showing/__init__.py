"""The results of a study's actions, in words and tables for people and as facts for programs."""
