"""The questions, the methods that answer them, and the linear algebra that the methods share."""
