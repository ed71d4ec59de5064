"""The classical detectors, and what all detectors share."""
