"""Learning what a caller's hints are worth. A hint is evidence, and never an order.

Each value of a hint gets a weight, by how often its keys return. A name whose values turn out alike
is ignored. `next_use` is also compared with the real gaps, and is followed as far as it beats a
guess without it.
"""
