"""What a fit or a scan returns."""
