"""From bytes to cells: CSV, Excel, Parquet and frames."""
