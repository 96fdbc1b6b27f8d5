"""Any module, some data, one comparison: `fit`, `Training` and `compare`."""
