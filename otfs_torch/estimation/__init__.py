"""Channel estimation from a pilot, and from soft data."""
