"""What a design would lose if its assumptions were wrong, in figures and in words."""
