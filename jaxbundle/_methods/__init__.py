"""The methods, one to a file, on the protocol of `parts.base`."""
