"""What is computed at each point."""
