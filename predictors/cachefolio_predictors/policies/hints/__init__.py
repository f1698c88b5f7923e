"""Learning what a caller's hints are worth. A hint is evidence, and never an order."""
