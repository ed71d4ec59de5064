"""Estimates of a frame's hardware, which `AdaptiveEPDetector` improves between its steps."""
