"""Folders, processes, tables and figures."""
