"""Estimators of the shift between two contaminated samples."""
