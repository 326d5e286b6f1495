"""Following a sample of anonymous rows from one batch to the next."""
