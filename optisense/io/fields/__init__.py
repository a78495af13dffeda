"""Snapshots of a field, from files of any format."""
