"""From a candidate to its designation: `offers` drafts what would go, `batches` keeps it, and `replies` reads answers.

Nothing here sends anything.
"""
