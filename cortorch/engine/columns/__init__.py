"""Cycles of a column network, learning included, from its parts' traced programs.

`spec` has the records that describe a network. `plan` turns them into a list of operations on one flat array, of the
three kinds in `operations`, and `endings` does that for an ``on_settled``. A `Session` fills that array and hands it to
a back end: `cpu/columns.py` or `cuda/columns`, which know those three kinds and nothing else.
"""
