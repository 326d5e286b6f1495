"""Training under oblivious noise."""
