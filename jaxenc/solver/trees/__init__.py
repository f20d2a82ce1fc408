"""The search for the best shallow tree within limits. It runs on the host, in NumPy, and is never traced."""
