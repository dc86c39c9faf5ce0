"""Fit a model again to many data sets that are like its own: resampled, or simulated from a fit."""
