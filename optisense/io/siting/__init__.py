"""Candidate sites and regions, as users list and describe them."""
