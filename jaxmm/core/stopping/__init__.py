"""When a run ends, and under which status."""
