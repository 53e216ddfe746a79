"""The browser interface of `kelpcast explore`. Nothing in this package is public API."""
