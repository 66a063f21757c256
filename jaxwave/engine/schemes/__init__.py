"""What a compiled loop is given, whether it is in C or in OpenCL.

`rk4`, `links`, `split`, `sheet` and `delay` each trace the functions of one scheme, and name its
tables and its outputs. `traced` does so once for each shape of run.
"""
