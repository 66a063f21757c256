"""Exact waves of media that are linear on either side of a switch.

`medium` describes one, `modes` solves each side and `system` joins the sides. `search` and `roots`
find where they fit, `profile` and `spectrum` judge the result, and `launch` starts a run from it.
"""
