"""What does the computing: threads, devices and Dask."""
