"""A file's bytes to a recording of I/Q samples, and back."""
