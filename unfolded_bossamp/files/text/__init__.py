"""Delimited text as people save it.

A file is read in steps: `decoding` gives lines, `cells` gives rows of cells, and `grid` gives numbers with the headings
above them. A file may leave its delimiter, its decimal mark, its header and its index open. So `dialects` and
`readings` list what each could be, and `tables` accepts the file only if one reading is left.
"""
