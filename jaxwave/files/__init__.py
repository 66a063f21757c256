"""Reading what people have, and writing without loss."""
