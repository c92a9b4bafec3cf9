"""The release number, kept apart so that any layer and the build can read it."""

VERSION = "0.8.0"
