"""Tables, workbooks, numerals and versioned JSON."""
