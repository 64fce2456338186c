"""From cells to typed columns, and from headings to roles."""
