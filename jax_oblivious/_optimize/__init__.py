"""Gradient tracking, and the two ways to train with it."""
