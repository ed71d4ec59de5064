"""Transforms, pulses, constellations and pilots."""
