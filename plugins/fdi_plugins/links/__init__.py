"""Connections that sources and sinks share."""
