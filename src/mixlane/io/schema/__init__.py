"""What a table of fixes is made of: its columns, their roles and units, and the options of reading."""
