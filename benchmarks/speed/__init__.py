"""Time, memory and kernel counts."""
