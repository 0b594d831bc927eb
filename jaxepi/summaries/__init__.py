"""Each result as a typed record, whose fields are its JSON keys, and as labelled tables.

A command and a Python function report a result through the same record and the same tables. The
results' own classes are imported for annotations alone, so reading a record needs no JAX.
"""
