"""The methods of `optimize`, one to a file or a folder."""
