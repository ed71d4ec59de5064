"""Sionna's channels, modem and LDPC code."""
