"""The configurations that `pda init` prints."""
