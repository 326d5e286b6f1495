"""Opening checkpoints of earlier releases. No other module knows of their formats."""
