"""Estimators of the clean mean of one contaminated sample."""
