"""Features and labels from users' files."""
