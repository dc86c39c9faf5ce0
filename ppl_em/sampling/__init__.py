"""Exact draws: Gibbs, NUTS and the refining of a fit."""
