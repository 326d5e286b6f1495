"""Geometry on sketched rows: clusters, the gaps between them, and windows around them."""
