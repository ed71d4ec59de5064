"""Channel models from measured or simulated files."""
