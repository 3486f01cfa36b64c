"""Compiling functions ahead of need, keeping the programs, and running them side by side."""
