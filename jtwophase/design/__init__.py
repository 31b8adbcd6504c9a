"""From an anticipation and a user's requirements to a design."""
