"""The abstract classes that plugins implement, with what they take and return."""
