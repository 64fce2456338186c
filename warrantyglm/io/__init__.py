"""From a file, a frame or a query, as someone saved it, to a typed `Source`."""
