"""A model's functions as straight-line programs on numbers, their derivatives, and their C.

`hoisting` and `tracing` make jaxprs, `reading` turns those into `expressions`, `transposing` and
`rewriting` turn expressions into others, and `printing` spells them out.
"""
