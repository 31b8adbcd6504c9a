"""The reasons to doubt an estimate, of which a fit warns."""
