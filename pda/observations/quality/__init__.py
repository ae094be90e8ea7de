"""Quality control: flags, duplicates, and the size of errors."""
