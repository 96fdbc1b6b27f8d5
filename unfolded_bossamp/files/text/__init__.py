"""Tables as people save them: delimited text, and the sheets of `workbooks`.

A file is read in steps: `decoding` gives lines, `cells` gives rows of cells, and `grid` gives numbers with the headings
above them. A file may leave its delimiter, its decimal mark, its header and its index open. So `readings` lists how a
grid could be meant, and `tables` accepts the file only if one dialect and one reading are left.
"""
