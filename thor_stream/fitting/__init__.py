"""Initial orbits, differential correction, errors, outliers, the prior and significance.

It imports only `astro`.
"""
