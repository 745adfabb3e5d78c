"""Other people's engines: OpenOrb for a second opinion, and Dask for more than one machine.

It imports `linking` and the layers below it.
"""
