"""The files that pass between pda and a program: their names, where they are kept, and what they hold."""
