"""What a model computes, as a digest of its traced program: the key of caches and stores."""
