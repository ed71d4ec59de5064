"""The link operator, solvers, channel estimators and detectors."""
