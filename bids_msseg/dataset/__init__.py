"""What users bring: scans, the choice of images, tables and times."""
