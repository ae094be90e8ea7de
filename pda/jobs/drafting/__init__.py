"""`pda init --from`: a configuration for a user's own files."""
