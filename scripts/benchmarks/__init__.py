"""The rows of scripts/bench.

To add a group of rows, write a module with a list `ROWS` of row.Row, and name it in
__main__.GROUPS.
"""
