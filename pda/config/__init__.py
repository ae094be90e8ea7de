"""Reading a configuration; its sections; the examples."""
