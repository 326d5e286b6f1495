"""Random projections of full-width rows to a few columns, which keep distances and angles."""
