"""Blends: counts whose probability or rate is a sum of positive products, as in topic models and admixture."""
