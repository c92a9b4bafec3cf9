"""Threads, compilation and progress: what every layer needs from the process."""
