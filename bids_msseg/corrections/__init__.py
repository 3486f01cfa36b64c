"""What reviewers have decided, and what follows from it.

A corrected result is always made anew from the automatic one and the scan's corrections. So the order in which runs and
decisions took turns leaves no trace, and taking every decision back gives the automatic files again.
"""
