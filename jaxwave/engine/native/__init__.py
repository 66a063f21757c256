"""The native path: a model's traced functions, printed as C inside one loop for each scheme.

`lattice` and `delay` trace what the loops in `c/` call, `loop` puts the source together, `build`
compiles it, `calling` calls it from XLA, and `primitive` lets JAX batch and differentiate the call.
"""
