"""Finds the table in a CSV or XLSX file, and reads its cells."""
