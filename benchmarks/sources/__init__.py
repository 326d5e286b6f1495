"""Training with Byzantine and faulty sources."""
