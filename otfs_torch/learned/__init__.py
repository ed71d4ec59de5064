"""The neural detectors and their networks."""
