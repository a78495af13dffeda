"""Scores of an information matrix. Lower is better."""
