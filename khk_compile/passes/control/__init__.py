"""Pass combinators, pass logging and the final check. Start with `composition.py`."""
