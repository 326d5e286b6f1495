"""Following a cloud of anonymous rows from one batch to the next."""
