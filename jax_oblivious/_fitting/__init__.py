"""`fit`: a small model, fitted to data in memory of which most may be wrong."""
