"""Finding inputs, reading tables and writing derivatives."""
