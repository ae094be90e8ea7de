"""pda's own files: checkpoints, history, bases and the ledger of observations."""
