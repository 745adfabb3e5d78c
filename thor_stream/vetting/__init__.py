"""The tests of a candidate, its class and its flags. Tables in, tables out, and no I/O.

It imports `linking` and the layers below it.
"""
