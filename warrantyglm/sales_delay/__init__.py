"""sales_delay"""
