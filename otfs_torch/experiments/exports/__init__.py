"""Models and frames in forms that need none of this package."""
