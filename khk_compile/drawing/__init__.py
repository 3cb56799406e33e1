"""Draw a circuit or its graph: `layout.py` positions boxes, and `figures.py` renders them."""
