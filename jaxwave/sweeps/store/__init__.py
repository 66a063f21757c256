"""Where results go: the Dataset, and the Zarr store with its identity."""
