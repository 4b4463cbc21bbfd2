"""Delimited text and workbooks to typed tables, by way of a sheet of text cells."""
