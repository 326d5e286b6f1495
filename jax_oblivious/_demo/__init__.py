"""The demonstration behind `python -m jax_oblivious`."""
