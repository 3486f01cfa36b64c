"""The measurements behind the manual's figures. `make figures` runs them: start reading at `figures.py`."""
