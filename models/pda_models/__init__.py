"""Models that ship with pda. They are plug-ins, found by entry point like anyone's."""
