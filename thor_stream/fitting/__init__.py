"""Initial orbits, differential correction, errors, outliers and significance.

It imports only `astro`.
"""
