"""The work at full width, on plain arrays. Each kernel chooses its form for the platform here."""
