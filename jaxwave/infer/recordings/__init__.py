"""Reading arrival times and their places from a table."""
