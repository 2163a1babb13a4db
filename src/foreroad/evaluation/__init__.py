"""Open- and closed-loop scores, and pictures."""
