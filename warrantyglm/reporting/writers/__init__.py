"""A `Document` as HTML, Excel or JSON."""
