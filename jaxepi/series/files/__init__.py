"""Getting a table out of a text file, a workbook or a public source."""
