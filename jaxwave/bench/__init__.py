"""A fixed benchmark that any installation can run, so that machines can be compared."""
