"""One HTML file, needing no network, that shows how a job went."""
