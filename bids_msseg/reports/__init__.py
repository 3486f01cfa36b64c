"""Figures and pages, drawn from saved derivatives."""
