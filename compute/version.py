"""The software version, which every receipt records."""

__version__ = "0.3.0"
