"""Training loops and optax transformations."""
