"""Any program as a model, through its restart files."""
