"""The versions that every result records."""

VERSION = "0.1.0"

# Raised whenever a stored result changes in a way that an earlier release would misread.
FORMAT_VERSION = 1
