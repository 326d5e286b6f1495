"""Judging named sources by their histories: a sketch goes in, row weights come out."""
