"""Loops, branches and numerics that work round the limits of JAX and XLA."""
