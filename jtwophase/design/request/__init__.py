"""What a user asks of a design: its goal, its limits and its constraints."""
