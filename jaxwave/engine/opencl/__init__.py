"""The OpenCL path: a model's traced functions, printed inside one kernel for each scheme.

`kernels` puts the source together from `cl/`, `division` shares a batch out among work items,
`launching` runs it on one of the `devices`, and `calling` does so from within an XLA program.
"""
