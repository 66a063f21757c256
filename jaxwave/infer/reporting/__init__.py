"""What can be said of an optimum: its errors, its names and its report."""
