"""What we write and open again: names, formats and staging."""
