"""Runs the method over a ragged collection. Nothing else makes or changes a fit."""
