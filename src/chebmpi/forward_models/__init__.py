"""The linear models behind the methods, and the interface that they share."""
