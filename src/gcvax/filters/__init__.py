"""The GCV filter: its step in each numerical form, and the drivers."""
