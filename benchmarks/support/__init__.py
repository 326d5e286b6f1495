"""Flags, tables, timing, models and data that several benchmarks share."""
