"""Sheets: many macrocolumns, and an orientation map."""
