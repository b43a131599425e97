"""KOM: a SCADA communication driver. This package is the core, which knows no protocol."""

__version__ = "0.1.0"
