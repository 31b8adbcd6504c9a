"""One file for each action. Each takes a `Request` and returns its result."""
