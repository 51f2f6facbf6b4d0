"""What the CF conventions, and common habit, say about an array."""
