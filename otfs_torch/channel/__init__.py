"""Channel descriptions, fading models and hardware impairments."""
