"""Snapshots and labelled arrays in memory, before any model is made of them."""
