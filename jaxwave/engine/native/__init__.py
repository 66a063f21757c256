"""The native path: a model's traced functions, printed as C inside one loop for each scheme.

`loop` and `lattice` put a scheme into one of the loops in `c/`, `build` compiles that, `calling`
calls it from XLA, and `primitive` lets JAX batch and differentiate the call.
"""
