"""What loss is traded against."""
