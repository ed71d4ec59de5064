"""Plots and pictures. None needs a display."""
