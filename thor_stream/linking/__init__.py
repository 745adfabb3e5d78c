"""The night's outline: `link_window`, the pool and its index. Tables in, tables out, and no I/O.

It imports `fitting` and `astro`.
"""
