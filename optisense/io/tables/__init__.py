"""Text files and workbooks, reduced to headings and columns."""
