"""The link as a linear operator, and the LMMSE step on it."""
