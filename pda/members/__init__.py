"""Users' model files: what state they hold, and reading and writing it."""
