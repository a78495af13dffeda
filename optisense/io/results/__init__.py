"""Saving, loading and exporting designs and studies."""
