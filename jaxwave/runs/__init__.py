"""One model, run and read: `simulate` and `measure`."""
