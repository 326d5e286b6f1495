"""The two passes over full-width rows: random projections, and weighted sums."""
