"""The review page, its JSON API and the static report, which share `templates/` and `static/`.

It imports `service`, `output` and the layers below them, and decides nothing itself.
"""
