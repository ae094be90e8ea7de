"""What `import pda` offers: arrays, and the commands as functions."""
