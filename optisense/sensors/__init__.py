"""What can be placed, and where."""
