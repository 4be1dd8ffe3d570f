"""What several methods share, and the methods that wrap another."""
