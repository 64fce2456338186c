"""Where rows are validated, joined and counted: pandas, DuckDB, Polars and Spark."""
