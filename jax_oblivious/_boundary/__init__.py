"""Where a user's arguments are checked and become rows, and where results get a status."""
