"""What the commands do, as functions of a configuration."""
