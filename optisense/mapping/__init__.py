"""Layouts that map a field, judged on snapshots that took no part in choosing them."""
