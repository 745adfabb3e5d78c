"""How orbits move: two-body and n-body propagation, the planets, elements and covariances.

It imports only from `astro`.
"""
