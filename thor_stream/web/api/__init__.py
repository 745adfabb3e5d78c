"""The JSON API, with a module for each of the page's questions. A route's docstring is its OpenAPI description."""
