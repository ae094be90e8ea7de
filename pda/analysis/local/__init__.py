"""The tiled engine of local analyses."""
